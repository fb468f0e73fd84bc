"""The problem interface, and the checks of its derivatives."""
