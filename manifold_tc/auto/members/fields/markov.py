"""Markov fields, which carry the edges of each cloud inwards.

Tried where two modes are ordered and the gaps form holes.
"""

from __future__ import annotations

import numpy as np

from ..ensemble import Ensemble, Member
from ..fields import Field, fill_scenes, mean_of_others
from ..grids import Filler
from ..kinds import Kind
from ..work import Work
from .dense import add_dense, dense_member

_SHORTEST_SIDE, _MOST_GAPS, _MOST_IN_SCENE = 8, 2_000_000, 600_000
_BEND, _SUPPLE_BEND = 3.0, 0.3  # for smooth scenes and for rough ones; a blend lies between
_CLEAR = 2.0  # standard errors
_FAR_BEHIND = 1.3  # times the best error: other links or another bend do not make up for that
_FEWEST_SCENES = 4  # for a mean field of the other scenes


def plane_of(ensemble: Ensemble) -> tuple[int, int] | None:
    """The two ordered modes that span a scene, if a Markov field suits the data."""
    shape = ensemble.obs.shape
    modes = [k for k in ensemble.ordered if k != ensemble.time and shape[k] >= _SHORTEST_SIDE]
    if len(modes) < 2 or not any(
        len(holes.along) > 1 or holes.kind == "blocks" for holes in ensemble.found_holes
    ):
        return None
    first, second = modes[-2:]  # times come first, and channels are too few to count
    gaps = float(np.mean(ensemble.domain)) * ensemble.cells - len(ensemble.train)
    in_scene = gaps * shape[first] * shape[second] / ensemble.cells
    return (first, second) if gaps <= _MOST_GAPS and in_scene <= _MOST_IN_SCENE else None


class _Scenes:
    """The tensor as a stack of scenes, with the `domain` that they share."""

    def __init__(self, ensemble: Ensemble, plane: tuple[int, int]) -> None:
        self.plane = plane
        self.known = self.of(ensemble.known(ensemble.obs))
        inside = self.of(np.broadcast_to(ensemble.domain, ensemble.obs.shape))
        self.domain = (inside | self.known).any(axis=0)

    def of(self, grid: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(grid, self.plane, (-2, -1))
        return moved.reshape(-1, *moved.shape[-2:])

    def filler(self, field: Field, base: Member | None = None) -> Filler:
        """The `field` of the values, or of their anomalies from the mean of a `base`'s scenes."""

        def fill(grid: np.ndarray) -> np.ndarray:
            scenes = self.of(grid)
            trend = 0.0 if base is None else mean_of_others(scenes, self.of(base.tensor._expand()))
            filled = trend + fill_scenes(scenes - trend, self.domain, field)
            shape = np.moveaxis(grid, self.plane, (-2, -1)).shape
            return np.moveaxis(filled.reshape(shape), (-2, -1), self.plane)

        return fill


def markov_members(ensemble: Ensemble, plane: tuple[int, int]) -> Work:
    """Add the field of the values, and that of their anomalies if scenes differ in their gaps."""
    scenes, field = _Scenes(ensemble, plane), Field(_BEND)
    plain = add_dense(ensemble, Kind.MARKOV, scenes.filler(field))
    lines = ensemble.find(Kind.INTERPOLATION)
    if lines is not None and ensemble.clearly_beats(plain, lines, _CLEAR):
        lines.fills_holes = False  # its streaks lengthen in holes deeper than those held out
    yield
    varied = len(scenes.known) >= _FEWEST_SCENES and np.any(scenes.known != scenes.known[0])
    if varied and not ensemble.out_of_time():
        add_dense(ensemble, Kind.MARKOV_ANOMALIES, scenes.filler(field, plain)).bases = (plain,)
        yield


def steered_members(ensemble: Ensemble, plane: tuple[int, int]) -> Work:
    """Add fields that follow local edges, stiff and supple, if fields are near the best."""
    plain = ensemble.find(Kind.MARKOV)
    if plain is None or plain.error > _FAR_BEHIND * ensemble.best.error:
        return
    if (anomalies := ensemble.find(Kind.MARKOV_ANOMALIES)) and anomalies.error < plain.error:
        return  # the other scenes show the edges under a cloud better than its own rim does
    scenes = _Scenes(ensemble, plane)

    stiff = add_dense(ensemble, Kind.STEERED_MARKOV, scenes.filler(Field(_BEND, steered=True)))
    yield
    if not ensemble.out_of_time():
        fill = scenes.filler(Field(_SUPPLE_BEND, steered=True))
        supple = dense_member(ensemble, Kind.SUPPLE_MARKOV, fill)
        # It sags to the mean in holes deeper than those held out, so it must win clearly.
        if ensemble.clearly_beats(supple, stiff, _CLEAR):
            ensemble.add(supple)
        yield
