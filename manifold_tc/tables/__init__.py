"""Tables: from the columns of a file or a frame to `Observations`, and back."""
