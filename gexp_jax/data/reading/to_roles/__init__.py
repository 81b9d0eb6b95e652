"""From typed columns to `Roles`: which column holds the times, which the flag, and so on."""
