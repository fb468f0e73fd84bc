"""The problem interface, the kinds of problem that no backend owns, and checks of derivatives."""
