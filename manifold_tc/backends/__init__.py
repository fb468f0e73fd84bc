"""One folder for each backend, with all that is its own."""
