"""The models that the automatic method blends, one kind in each file."""
