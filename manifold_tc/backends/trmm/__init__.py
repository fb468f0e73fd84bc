"""TR-MM: the squared latent trace norm, by trust regions on spectrahedra.

Nimishakavi, Jawanpuria and Mishra, *A dual framework for low-rank tensor completion*.
"""

from . import search  # noqa: F401  (importing it registers the search)
