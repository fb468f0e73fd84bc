"""Higher order matching pursuit, for completion and multitask regression.

Yang, Mehrkanoon and Suykens, *Higher order matching pursuit for low rank tensor learning*.
"""

from . import search  # noqa: F401  (importing it registers the search)
