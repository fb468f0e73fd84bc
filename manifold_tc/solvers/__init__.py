"""One algorithm a file, on a shared driver."""
