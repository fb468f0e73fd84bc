"""The compiled loops of the pursuit."""
