"""Members that see a tensor as a table: rows that are samples, and columns that inform each other.

`layout` turns a tensor into a table and back. `gaussian`, `trees` and `nearness` hold the
statistics, and know nothing of members. Each other file is one member with its model.
"""
