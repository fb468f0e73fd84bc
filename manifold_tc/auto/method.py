"""The options of the automatic method. Its search is in `search`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from ..data.modes import mode_numbers
from ..data.observations import Observations
from ..data.ordering import check_ordered
from ..methods.base import Fit, Method
from ..solvers.driver import Control
from ..terms.data import check_values
from ..terms.losses import Loss, Squared, as_loss


@dataclass(frozen=True)
class Auto(Method[Observations]):
    """A weighted mean of several models, chosen on held-out entries: nothing to tune.

    The models run from interpolation and seasonal means to autoregressions, forests, kriging and
    Bayesian CP, each where the data suit it. Print the result to see which were used. On complex
    values it is the best of CP, Tucker and the tensor train.

    Parameters
    ----------
    loss : str or Loss, optional
        Left out, held-out entries decide on outliers. ``"squared"`` trusts every entry,
        a robust loss such as ``"huber"`` sets outliers aside, ``"logistic"`` gives probabilities
        and ``"poisson"`` gives rates. Any other loss is minimised by CP alone.
    ordered : tuple of int or str, optional
        The modes that are time, space or wavelength, by number or name. Detected if left out.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_tc as mtc
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> table[2, 3] = np.nan
    >>> round(mtc.complete(table).fill()[2, 3])
    12
    """

    loss: str | Loss | None = None
    ordered: int | str | Sequence[int | str] | None = None

    name = "auto"
    _slice_floats = 56
    _complex_options = ()

    def __post_init__(self) -> None:
        if self.loss is not None:
            as_loss(self.loss)
        self._store_options(ordered=check_ordered(self.ordered))

    def _for_data(self, obs: Observations) -> Auto:
        check_values(obs, self._asked_loss or Squared())
        return self._with_options(ordered=self._ordered_modes(obs))

    def _ordered_modes(self, obs: Observations) -> tuple[int, ...] | None:
        modes = check_ordered(self.ordered)
        return None if modes is None else mode_numbers(modes, obs._axes)

    @property
    def _asked_loss(self) -> Loss | None:
        return None if self.loss is None else as_loss(self.loss)

    @property
    def _blends(self) -> bool:
        """Whether the loss asks for a mean, which a weighted mean of models can give."""
        return self._asked_loss is None or self._asked_loss._predicts_mean

    @property
    def loss_function(self) -> Loss:
        # A blend is on the data's own scale already.
        return Squared() if self._blends else as_loss(self.loss)

    def problem(self, obs: Observations) -> NoReturn:
        raise TypeError(
            '"auto" combines several models and has no one problem. Use a named method, such as '
            "CP(rank=5, reg=0.1).problem(obs)."
        )

    def build_problem(self, obs: Observations) -> NoReturn:
        self.problem(obs)

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        raise TypeError('"auto" cannot be fitted without its search. Use complete().')
