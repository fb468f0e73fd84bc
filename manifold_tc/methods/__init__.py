"""What a method is, and the search over its rank and weight."""
