"""Convex trace norms, and the classifiers that use them.

Tomioka, Hayashi and Kashima, *Estimation of low-rank tensors via convex optimization*. Signoretto,
Tran Dinh, De Lathauwer and Suykens, *Learning with tensors*.
"""

from . import search  # noqa: F401  (importing it registers the search)
