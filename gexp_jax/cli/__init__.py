"""The gexp command. Nothing here imports JAX until a command runs."""
