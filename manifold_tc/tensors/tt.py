"""A train of three-way cores, whose size grows only linearly with the order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import tt_algebra
from .factored import FactoredTensor, in_blocks
from .sizes import even_cut


@dataclass(frozen=True, eq=False, repr=False)
class TTTensor(FactoredTensor):
    """``W[i, j, …] = cores[0][:, i, :] @ cores[1][:, j, :] ⋯``, a tensor train.

    Core ``k`` has shape ``(r_{k−1}, n_k, r_k)``, and the two outer ranks are 1. Bond ``k`` joins
    modes ``k`` and ``k + 1``, and `rank` lists the ranks of the ``K − 1`` bonds.

    Examples
    --------
    >>> train = TTTensor([np.ones((1, 4, 2)), np.ones((2, 3, 3)), np.ones((3, 5, 1))])
    >>> train
    TTTensor(shape=(4, 3, 5), rank=(2, 3))
    >>> train.entries([[0, 2, 4]]).tolist()
    [6.0]
    """

    cores: tuple[np.ndarray, ...]

    def __post_init__(self) -> None:
        cores = tuple(np.asarray(core) for core in self.cores)
        tt_algebra.check_cores([core.shape for core in cores])
        for mode, core in enumerate(cores):
            if core.dtype.kind not in "biuf":
                raise ValueError(f"Core {mode} must hold real numbers; its type is {core.dtype}.")
        object.__setattr__(self, "cores", cores)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(core.shape[1] for core in self.cores)

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(core.shape[2] for core in self.cores[:-1])

    def norm(self) -> float:
        """The Frobenius norm, without building the dense tensor."""
        return tt_algebra.norm(self.cores)

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        slices = [core.transpose(1, 0, 2) for core in self.cores]

        def block(rows: np.ndarray) -> np.ndarray:
            partial = np.asarray(slices[0][rows[:, 0], 0], np.float64)
            for matrices, column in zip(slices[1:], rows.T[1:], strict=True):
                partial = np.einsum("mr,mrs->ms", partial, matrices[column])
            return partial[:, 0]

        return in_blocks(block, indices, max(matrices[0].size for matrices in slices))

    def expand(self) -> np.ndarray:
        cut = even_cut(self.shape)
        left, right = np.ones((1, 1)), np.ones((1, 1))
        for core in self.cores[:cut]:
            left = tt_algebra.tall(tt_algebra.from_left(left, core))
        for core in reversed(self.cores[cut:]):
            right = tt_algebra.wide(tt_algebra.from_right(core, right))
        return (left @ right).reshape(self.shape)
