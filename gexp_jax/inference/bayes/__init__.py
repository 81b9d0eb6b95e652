"""The Bayesian methods, one in each file. BlackJAX is imported only when one of them draws."""
