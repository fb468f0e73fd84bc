"""What the user knows: categories, bounds, angles and features, for every method.

`arguments` puts them on the entries, as the record of ``data/knowledge.py``. `fitting` is one layer
around a method: it encodes the entries as plain numbers, fits those, and decodes the model.
"""
