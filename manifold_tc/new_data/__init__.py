"""New data for a fitted model: reading them, matching them to its labels, and filling them."""
