"""Seeing that a search for `reg` and `center` has nothing to find, on plentiful dense data.

A least-squares fit of ``p`` parameters to ``m`` entries takes in ``p/m`` of the noise, and a
penalty can win back no more than that. Centring gives a model a few more components, which gain
nothing if its residual is already white noise. A pilot fit to a random block of the array shows
whether it is: the largest singular value of a white ``a × b`` matrix is about ``√a + √b`` times the
entries' deviation.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..data.entries import Entries
from ..data.observations import Observations, known_cells
from ..decompositions.gaps import FORMS, GappedArray, first_model, iterates
from ..tensors.sizes import even_cut
from ..tensors.spectra import spectral_norm
from .base import Method
from .dense_path import borrowed_array, suits

#: With this many, a penalty lowers the held-out error by 0.5% if the model is all noise, and by
#: far less if it is not.
_ENTRIES_PER_PARAMETER = 100
_BLOCK_CELLS = 2**17
_SLICES_PER_RANK = 4  # the fewest that the block keeps in a mode
_PILOT_SWEEPS = 30
_PILOT_STALLED = 1e-3  # the share by which a sweep of the pilot must lower its cost
_WHITE = 1.1  # a largest singular value within this many times that of white noise
_EXACT = 1e-20  # a squared error below this share of the data's has no structure worth a search


def unpenalised(method: Method, obs: Entries, seed: int) -> Method | None:
    """Return `method` with no penalty if a search would gain nothing on that, and else None.

    Parameters
    ----------
    method : Method
        With some option left out.
    obs : Entries
        Canonical.
    seed : int
    """
    if method._unresolved() != ["reg"] or method._fold_count > 1 or not suits(method, obs):
        return None
    assert isinstance(obs, Observations)
    if len(obs) < _ENTRIES_PER_PARAMETER * method._parameter_count(obs.shape):
        return None
    chooses_centre = method._option_values["center"] is None
    if chooses_centre and not _leaves_white_noise(method, obs, np.random.default_rng(seed)):
        return None
    return method._with_options(reg=0.0)


def _leaves_white_noise(method: Method, obs: Observations, rng: np.random.Generator) -> bool:
    """Fit the method's rank to a random block, and test its residual for structure."""
    rank = method._option_values["rank"]
    block = np.ix_(*_block_slices(obs.shape, int(np.max(rank)), rng))
    known = known_cells(obs)[block]
    if not known.any():
        return False
    with borrowed_array(obs) as whole:
        data = GappedArray(known, whole.array[block][known])
    form = FORMS[method.name](rank, 0.0)
    cost = math.inf
    sweeps = iterates(data, form, first_model(data, form, None, rng))
    for pilot in itertools.islice(sweeps, _PILOT_SWEEPS):
        if pilot.squared_error <= _EXACT * data.energy:
            return True
        if cost - pilot.cost < _PILOT_STALLED * pilot.cost:
            break
        cost = pilot.cost
    residual = known * (data.array - pilot.model._expand())
    matrix = residual.reshape(math.prod(known.shape[: even_cut(known.shape)]), -1)
    deviation = math.sqrt(pilot.squared_error / matrix.size)
    return spectral_norm(matrix) <= _WHITE * deviation * sum(map(math.sqrt, matrix.shape))


def _block_slices(shape: tuple[int, ...], rank: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Draw each mode's slices for a small block, by thinning the longest mode again and again."""
    sizes = list(shape)
    fewest = _SLICES_PER_RANK * rank
    while math.prod(sizes) > _BLOCK_CELLS and max(sizes) > fewest:
        longest = int(np.argmax(sizes))
        sizes[longest] = max(sizes[longest] // 2, fewest)
    return [
        np.sort(rng.choice(whole, size, replace=False))
        for whole, size in zip(shape, sizes, strict=True)
    ]
