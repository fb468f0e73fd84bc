"""The weights of the convex methods, described for the search in `methods.option_search`.

A *variant* is a choice of the mode to unfold (``"matrix"``) or of the modes' weights
(``"latent"``). Every trial is a dense fit, so only the first variant follows a whole path over
`reg`. Each other one starts as far down its own path as the first ended, and walks from there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...data.entries import moments
from ...methods.base import Method
from ...methods.paths import beats
from ...methods.search_space import Ladder, Proposal, SearchSpace, Walk, WeightLadder, space_for
from ...methods.validation import Trial, Validator
from .method import AsMatrix, Latent, Overlapped

#: The gain that a smaller reg needs, since a larger one gives a lower rank.
_GAIN = 0.002
#: On the plateau at the path's start, only a rise by this share counts against a candidate.
_HARM = 0.01
#: The plateau has ended once the error is below this share of the values' deviation.
_BEYOND_THE_MEAN = 0.9
#: A variant whose first error is this many times the best is not tuned further.
_HOPELESS = 1.5
#: How many of the longest modes are tried. A short mode has few rows to share anything.
_MOST_MODES = 6
_COARSE_WALK = Walk("reg", (0.25, 4.0), most_moves=4, gain_up=0.0, gain_down=_GAIN)
_FINE_WALK = Walk("reg", (2.0, 0.5), most_moves=1, gain_up=0.0, gain_down=_GAIN)


class ConvexSpace(SearchSpace[Method]):
    """The variants of a convex method, each with its weight."""

    def __init__(self, method: Method, validator: Validator) -> None:
        super().__init__(method, validator)
        self.variants = _variants(method, self.train.shape)
        self.regs = self.variants[0].reg_path(self.train)

    def starts(self) -> Iterator[Proposal]:
        first, *others = self.variants
        yield Proposal(first._with_options(reg=self.regs[0]))
        assert self.leader is not None
        depth = self.leader.method.reg / self.regs[0]
        for other in others:
            yield Proposal(other._with_options(reg=depth * other.reg_path(self.train)[0]))

    def is_promising(self, start: Trial) -> bool:
        return self.leader is None or start.error < _HOPELESS * self.leader.error

    def weight_ladder(self, trial: Trial) -> Ladder | None:
        if self.leader is not None:
            return None
        plateau = _BEYOND_THE_MEAN * moments(self.train).deviation
        return _PlateauLadder(trial, self.regs[1:], plateau)

    def start_walks(self) -> Sequence[Walk]:
        return [] if self.leader is None else [_COARSE_WALK]

    def replaces_leader(self, trial: Trial, leader: Trial) -> bool:
        """Let a tie go to the later variant, which is the plainer."""
        return not beats(leader, trial, _GAIN)

    def walks(self) -> Sequence[Walk]:
        return [_FINE_WALK]


class _PlateauLadder(WeightLadder):
    """A path that is patient while its error is above `plateau`, where it fits just the mean."""

    def __init__(self, first: Trial, regs: Sequence[float], plateau: float) -> None:
        super().__init__(first, regs, _GAIN, simplest=True)
        self.plateau = plateau

    def miss(self, trial: Trial) -> float:
        return trial.error > (1 + _HARM) * self.best.error or trial.error < self.plateau


def _variants(method: Method, shape: tuple[int, ...]) -> list[Method]:
    """Return the modes or weights to choose from: the likeliest first, and the plainest last."""
    if len(shape) == 2:  # both unfoldings have the same norm
        return [method]
    if isinstance(method, AsMatrix) and method.mode is None:
        longest = np.argsort(shape, kind="stable")[::-1].tolist()
        return [method._with_options(mode=mode) for mode in longest[:_MOST_MODES]]
    if isinstance(method, Latent) and method.weights is None and len(set(shape)) > 1:
        # A short mode's unfolding has the largest norm under noise, so at equal weights it takes
        # in noise before the others take in signal. These weights are those norms.
        norms = np.array([size**0.5 + (math.prod(shape) / size) ** 0.5 for size in shape])
        return [method._with_options(weights=w) for w in (norms / norms.min(), "scaled", None)]
    return [method]


space_for.register(AsMatrix, ConvexSpace)
space_for.register(Overlapped, ConvexSpace)
space_for.register(Latent, ConvexSpace)
