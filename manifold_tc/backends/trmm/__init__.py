"""TR-MM: the squared latent trace norm, by trust regions on spectrahedra.

Nimishakavi, Jawanpuria and Mishra, *A dual framework for low-rank tensor completion*.
"""

from . import growth, search  # noqa: F401  (importing them registers them)
