"""One figure of what a fit fills, in the form that suits the data."""
