"""The built-in methods. Importing this module makes their names known to `as_method`.

A method's package is imported when its name is first used, since a fit needs few of them.
"""

from .methods.base import METHOD_PACKAGES

METHOD_PACKAGES.update(
    auto="manifold_tc.auto",
    cp="manifold_tc.backends.cp",
    homp="manifold_tc.backends.homp",
    kriging="manifold_tc.backends.kriging",
    latent="manifold_tc.backends.convex",
    matrix="manifold_tc.backends.convex",
    nort="manifold_tc.backends.nort",
    overlapped="manifold_tc.backends.convex",
    trmm="manifold_tc.backends.trmm",
    tt="manifold_tc.backends.tt",
    tucker="manifold_tc.backends.tucker",
)
