"""From the user's frame to clean columns, on the rows that are used."""
