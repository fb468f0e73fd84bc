"""Standard units for the values, and how they are chosen."""
