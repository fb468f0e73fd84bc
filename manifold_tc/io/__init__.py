"""Files, and the types of other libraries."""
