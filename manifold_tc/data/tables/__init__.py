"""From the columns of a file or a frame to a tensor: their roles, labels and values."""
