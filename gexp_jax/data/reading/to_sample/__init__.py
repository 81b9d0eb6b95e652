"""From the columns and their roles to a `Sample`."""
