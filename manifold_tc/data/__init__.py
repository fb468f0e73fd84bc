"""The observed entries: their labels, layouts, holes and hold-outs."""
