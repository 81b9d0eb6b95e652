"""Markov chain Monte Carlo on blackjax kernels. blackjax is imported only when a chain runs."""
