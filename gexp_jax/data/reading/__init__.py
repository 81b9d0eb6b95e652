"""Reading lifetimes from files and tables. Start with `pipeline.py`, which shows the whole way."""
