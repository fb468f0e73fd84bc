"""From the columns of a table to their roles, by ordered lists of named rules. See `infer`."""
