"""One model of a table, and a writer of it for each format."""
