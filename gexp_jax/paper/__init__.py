"""`gexp paper`: the tables and figures of a paper on a new distribution. It holds no statistics."""
