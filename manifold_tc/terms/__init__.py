"""Losses, penalties and measurement operators."""
