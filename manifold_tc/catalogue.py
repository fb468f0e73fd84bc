"""The built-in methods. Importing this module makes their names known to `as_method`."""

from .auto.method import Auto
from .backends.convex.method import AsMatrix, Latent, Overlapped
from .backends.cp.method import CP
from .backends.homp.method import HoMP
from .backends.kriging.method import Kriging
from .backends.nort.method import NORT
from .backends.trmm.method import TRMM
from .backends.tt.method import TT
from .backends.tucker.method import Tucker

BUILT_IN_METHODS = (Auto, AsMatrix, CP, HoMP, Kriging, Latent, NORT, Overlapped, TRMM, TT, Tucker)
