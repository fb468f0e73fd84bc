"""One rule, for every container and file: all but the filled gaps comes back equal."""
