"""``"cp"``, ``"tucker"`` and ``"tt"`` on complex values, with NumPy in place of the kernels.

The objectives are those of the real methods under the squared loss, ``Σ weight · |W − y|² / 2``
plus the method's ridge. All three models are linear in each of their arrays, so one solver serves
them. `blocks` has those linear maps, `problem` the objective and its derivatives, `forms` what
differs between the models, `start` the first point, and `solver` the fit. `space` describes the
ranks of Tucker and the tensor train to the search.
"""
