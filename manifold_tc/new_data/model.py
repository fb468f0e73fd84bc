"""`NewDataModel`: a fit as it meets new data.

It reads the data, finds the mode along which they are new, lays them out as a window, and has a
predictor fill that. ``"auto"`` brings its own predictor. After a named method, one is built from
the fitted tensor when it is first needed, so a model of any release can have one.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..auto.report import AutoReport
from ..auto.search import predictor_of_samples
from ..data.axes import Axes
from ..data.cluster import ClusterEntries
from ..data.entries import Entries
from ..data.land import time_modes
from ..data.memory import TooLargeError
from ..data.messages import listing, warn
from ..data.observations import Observations, canonical, with_values, within
from ..data.ordering import find_ordered, time_mode
from ..data.window import Window
from ..io.sources import Source
from ..knowledge.fitting import as_fitted
from ..knowledge.new_slices import apply_with_knowledge, has_bounds, may_grow, with_short_gaps
from ..methods.base import Fit, Given, Predictor
from ..methods.new_slices.calibration import measure_errors
from ..methods.new_slices.fold_in import predictor_for
from ..solvers.driver import Control
from ..tensors.slices import has_factors
from .columns import absent_columns, schema_for
from .continuity import usual_changes, warn_if_jumping
from .matching import Match, Mismatch, match
from .placement import Applied, Placement, lasting_mask, repeats_fitted, sample_window, time_window
from .ranges import FittedRange
from .reading import read_new
from .times import TimeAxis, warn_if_one_lacks_zone
from .window_knowledge import with_fitted_codes, with_window_knowledge

_FIT_AGAIN = "Fit it again with this release, and save that."
# A sparser table has few entries in neighbouring rows, and may be too large to write out.
_CELLS_PER_ENTRY = 5


class Block(NamedTuple):
    """Where a part of some new data lies.

    Attributes
    ----------
    start : int or None
        The position of its first slice on the fitted time axis, if its labels do not give that.
    is_first : bool
        Whether no new slice comes before it, so that fitted ones are its context.
    """

    start: int | None = None
    is_first: bool = True


WHOLE = Block()


class NewDataModel:
    """Applies a fit to new data. It keeps what it works out, and changes nothing in the fit.

    Parameters
    ----------
    fit : Fit
    source : Source
        The fitted data.
    seed : int
        That of any later hold-out.
    """

    def __init__(self, fit: Fit, source: Source, seed: int) -> None:
        self.fit = fit
        self.source = source
        self._seed = seed
        self.axes = source.observations._axes
        self._predictors: dict[int, Predictor] = {}
        self._time_axes: dict[int, TimeAxis] = {}

    @cached_property
    def _entries(self) -> Entries:
        return canonical(self.source.observations)

    @cached_property
    def _range(self) -> FittedRange | None:
        entries = self._entries
        return FittedRange.of(entries) if isinstance(entries, Observations) else None

    @cached_property
    def _usual_changes(self) -> np.ndarray | None:
        """How far neighbouring rows differ, in a table whose rows no label shows to be times."""
        entries = self._entries
        if not isinstance(entries, Observations) or len(entries.shape) != 2:
            return None
        is_sparse = _CELLS_PER_ENTRY * len(entries) < math.prod(entries.shape)
        return None if is_sparse or time_modes(self.axes) else usual_changes(entries)

    @property
    def _has_sorted_rows(self) -> bool:
        """Whether "auto" drew on an order of the rows that new ones will not continue."""
        return isinstance(self.fit.report, AutoReport) and self.fit.report.sorted_rows

    @cached_property
    def growing_modes(self) -> dict[int, bool]:
        """The modes that may grow, the likeliest first, and whether each is time."""
        if (predictor := self.fit.predictor) is not None:
            return {predictor.growing_mode: predictor.is_time}
        if self._has_sorted_rows:
            return {0: False}
        if self.fit.method.name == "auto" and not has_factors(self.fit.tensor):
            raise ValueError(
                "This model was saved by an earlier release, which kept its fills but not the "
                f"models behind them, so it cannot fill new data. {_FIT_AGAIN}"
            )
        modes = growing_modes(self._entries)
        return {mode: is_time for mode, is_time in modes.items() if may_grow(self.fit, mode)}

    def predictor(self, mode: int) -> Predictor:
        """Return what fills new slices along one of the `growing_modes`."""
        if mode not in self._predictors:
            self._predictors[mode] = self.fit.predictor or self._built_predictor(mode)
        return self._predictors[mode]

    def _built_predictor(self, mode: int) -> Predictor:
        if not isinstance(self._entries, Observations | ClusterEntries):
            raise ValueError(
                "This model has lost the cluster that held its entries, and cannot fill new "
                f"data. {_FIT_AGAIN}"
            )
        if self._has_sorted_rows:
            fit, entries = as_fitted(self.fit, self._entries)
            return predictor_of_samples(fit, cast(Observations, entries), self._seed)
        is_time = self.growing_modes[mode]
        return predictor_for(self.fit.method, *as_fitted(self.fit, self._entries), mode, is_time)

    def calibrated_predictor(self, mode: int, limits: Control | None = None) -> Predictor:
        """Return the `predictor`, with the held-out errors that its intervals need."""
        predictor: Any = self.predictor(mode)
        if getattr(predictor, "errors", ()) is not None:
            return predictor
        if not isinstance(self._entries, Observations) or isinstance(self.fit.method, Given):
            raise ValueError(
                "Intervals on new data take another fit, and this model no longer has its method "
                "or its entries. Fit it again, with the entries on one machine."
            )
        control = replace(limits or Control(), seed=self._seed)
        fit, entries = as_fitted(self.fit, self._entries)
        errors = measure_errors(
            fit, cast(Observations, entries), mode, self.growing_modes[mode], control
        )
        self._predictors[mode] = replace(predictor, errors=errors)
        return self._predictors[mode]

    def fit_to_save(self, keeps_method: bool) -> Fit:
        """Return the fit, with a predictor if a loaded model could not build the same one.

        That takes the entries, and for intervals the method, which a file `keeps_method` or not.
        """
        on_cluster = isinstance(self._entries, ClusterEntries)
        if self._has_sorted_rows:  # it could, but that takes a whole fit
            return replace(self.fit, predictor=self.predictor(0))
        if self.fit.predictor is not None or (keeps_method and not on_cluster):
            return self.fit
        mode = next(iter(self.growing_modes))
        try:
            predictor = self.predictor(mode) if on_cluster else self.calibrated_predictor(mode)
        except TooLargeError:  # a tensor of the user's own that cannot be written out
            return self.fit
        return replace(self.fit, predictor=predictor)

    def read(self, data: Any) -> tuple[Source, Match]:
        """Read new data of any type, and match them to the fitted data."""
        source, partial = read_new(data, self.axes, next(iter(self.growing_modes)))
        return source, self.match(source.observations._axes, partial)

    def check_columns(self, meta: Any) -> None:
        """Refuse now a Dask frame, given as its empty `meta`, whose partitions would be refused."""
        names = list(map(str, meta.columns))
        schema = schema_for(self.axes, names)
        if schema is None:
            return
        if absent := absent_columns(schema, [*names, *map(str, meta.index.names)]):
            raise ValueError(
                f"The new data lack the columns {listing(absent)}; add them, empty if need be."
            )

    def match(self, new: Axes, partial: set[int]) -> Match:
        """Match new axes along the first of the `growing_modes` that allows it."""
        refusals = []
        for mode in self.growing_modes:
            try:
                return match(self.axes, new, mode, partial)
            except Mismatch as error:
                refusals.append(error)
        raise refusals[0]

    def apply(
        self, new: Observations, found: Match, limits: Control | None = None, block: Block = WHOLE
    ) -> tuple[Observations, Applied]:
        """Fill new entries.

        Parameters
        ----------
        new : Observations
        found : Match
        limits : Control, optional
            If given, the result can give intervals, which may take a fit within these limits.
        block : Block
            Where they lie, if they are only a part of the new data.

        Returns
        -------
        Observations
            `new`, with the fitted mask `where` if that applies and they have none.
        Applied
        """
        mode = found.growing
        if new._is_complex and not self._entries._is_complex:
            new._require_real("A model of real values")
        if limits is None and not has_bounds(self.axes, new._axes):  # which need its errors
            predictor = self.predictor(mode)
        else:
            predictor = self.calibrated_predictor(mode, limits)
        new = with_fitted_codes(new, self.axes.knowledge)
        window, placement = self._window(new, found, predictor, block)
        if self._range is not None:
            self._range.warn_if_far(placement.indices(new.indices), new.values, mode)
        if mode == 0 and predictor.is_time and predictor.margin and self._usual_changes is not None:
            warn_if_jumping(window, int(placement.positions[0].min()), self._usual_changes)
        window_fit = apply_with_knowledge(self.fit, self._entries, predictor, window)
        for note in window_fit.notes:
            warn(note)
        if new._axes.where is None and (mask := lasting_mask(self.axes, mode)) is not None:
            new = within(new, placement.pick(mask))
        if self.axes.knowledge.max_gap is not None:
            new = with_short_gaps(new, self._entries, window, placement.pick)
        return new, Applied(window, window_fit, placement)

    def _window(
        self, new: Observations, found: Match, predictor: Predictor, block: Block
    ) -> tuple[Window, Placement]:
        """Lay out new entries, and what is known beside them, as `predictor` takes them."""
        times = self.time_axis(found.growing) if predictor.is_time else None
        if times is None:
            window, placement = sample_window(self.axes, new, found)
        else:
            warn_if_one_lacks_zone(self.axes, found.growing, new._axes, found.modes[found.growing])
            margin = predictor.margin if block.is_first else 0
            window, placement = time_window(self._entries, times, new, found, margin, block.start)
        known = self.axes.knowledge, new._axes.knowledge
        return with_window_knowledge(window, placement, *known, times), placement

    def is_counted(self, new: Axes, found: Match) -> bool:
        """Tell whether new slices are times whose labels do not place them among the fitted."""
        if not self.predictor(found.growing).is_time:
            return False
        return self.time_axis(found.growing).placing(new, found.modes[found.growing]) is None

    def origin(self, data: Any) -> int | None:
        """Return the position of the first of some new times, if they are `is_counted`."""
        if 0 in getattr(data, "shape", ())[:1]:
            return len(self.time_axis(next(iter(self.growing_modes))))
        source, found = self.read(data)
        if not self.is_counted(source.observations._axes, found):
            return None
        repeats = repeats_fitted(self._entries, cast(Observations, source.observations), found)
        return 0 if repeats else len(self.time_axis(found.growing))

    def time_axis(self, mode: int) -> TimeAxis:
        """Return the fitted times along a mode."""
        if mode not in self._time_axes:
            self._time_axes[mode] = TimeAxis.of(self.axes, mode)
        return self._time_axes[mode]


def growing_modes(obs: Entries) -> dict[int, bool]:
    """List the modes along which new data may differ from the fitted data.

    Parameters
    ----------
    obs : Entries
        Canonical.

    Returns
    -------
    dict
        Whether each is time. Modes that are labelled as times come first, then a longest mode
        along which the values are smooth, and then the rows. An array of three or more modes,
        whose layout nothing else tells, may also grow along any smooth one.
    """
    axes = obs._axes
    if axes.sample_mode is not None:
        return {axes.sample_mode: False}
    times = sorted(time_modes(axes), key=lambda mode: not _has_dates(axes.typed(mode)))
    if times or not isinstance(obs, Observations):
        return dict.fromkeys([*times, 0], False) | dict.fromkeys(times, True)
    if obs.shape[1:] == (1,):
        return {0: True}
    ordered = find_ordered(with_values(obs, obs.values.real) if obs._is_complex else obs)
    guess = time_mode(axes, ordered)
    if guess is not None and obs.shape[guess] == max(obs.shape):
        times = [guess]
    others = ordered if len(obs.shape) > 2 and not any(axes.names) else ()
    return {mode: mode in ordered for mode in (*times, 0, *others)}


def _has_dates(labels: np.ndarray | None) -> bool:
    return labels is not None and labels.dtype.kind == "M"
