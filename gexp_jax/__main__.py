"""`python -m gexp_jax` is the gexp command."""

from gexp_jax.cli.main import main

if __name__ == "__main__":
    main()
