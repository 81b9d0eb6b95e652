"""The numerical checks that a typed formula is a distribution, and that its closed forms and hints hold."""
