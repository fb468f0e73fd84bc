"""A filled value of any type, in a few plain numbers that can be kept beside a saved model."""

import numpy as np
import scipy.sparse


def summarise(filled):
    """Its layout, which must match exactly, and sums that every entry and its place bear on."""
    if hasattr(filled, "data_vars"):
        filled = filled.to_dataarray()
    if hasattr(filled, "select_dtypes"):
        filled = filled.select_dtypes("number")
    values = filled.toarray() if scipy.sparse.issparse(filled) else np.asarray(filled)
    labels = filled.indexes.values() if hasattr(filled, "indexes") else getattr(filled, "axes", ())
    levels = [axis.get_level_values(k) for axis in labels for k in range(axis.nlevels)]
    layout = {
        "shape": list(values.shape),
        "dtype": values.dtype.name,
        "labels": [[level.name, str(level[0]), str(level[-1])] for level in levels],
    }
    values = values.ravel().astype(float)
    sums = [values.sum(), values @ values, values @ np.linspace(1, 2, len(values))]
    return {"layout": layout, "sums": [float(total) for total in sums]}
