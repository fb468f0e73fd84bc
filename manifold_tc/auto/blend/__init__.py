"""How the members are weighed, and their weighted mean."""
