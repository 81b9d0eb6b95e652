"""The properties of a law: its moments, shape, tails and inequality."""
