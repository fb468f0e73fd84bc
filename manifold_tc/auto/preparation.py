"""From the entries to a task: units, the modes' roles, a hold-out like the real gaps, periods."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.holdout import Imitation, imitate_gaps, scattered_mask
from ..data.observations import Observations, take
from ..data.ordering import dated_modes, time_mode
from ..intervals.split import split_like_gaps
from ..intervals.surroundings import Survey, plan_survey
from ..solvers.driver import Control
from ..units.choice import choose_units, variable_mode
from ..units.standard import Units
from .budget import with_fit
from .detect.order import find_order
from .detect.periods import find_seasons
from .members.means import Means
from .method import Auto
from .protocol import Clock, Holdout, Task
from .shown import Roles, Shown

# More variables than this share their weights and the widths of their intervals.
_MOST_VARIABLES = 64


@dataclass(frozen=True, eq=False)
class Prepared:
    """The entries as the members see them.

    Attributes
    ----------
    obs : Observations
        All the entries, in the user's units.
    trusted : ndarray of bool, of shape (len(obs),)
        False for the gross errors, which no member sees.
    imitation : Imitation
        The first hold-out, over all of `obs`.
    whole : Task
        The trusted entries in standard units, with no hold-out and no results.
    """

    obs: Observations
    trusted: np.ndarray
    imitation: Imitation
    whole: Task

    def pilot(self, imitation: Imitation | None = None) -> Task:
        """Make the task of a hold-out, by default the first, and fit simple means."""
        imitation = imitation or self.imitation
        held, copies = imitation.held[self.trusted], imitation.copies[self.trusted]
        whole = self.whole
        split = split_like_gaps(
            whole.entries, replace(imitation, held=held, copies=copies), whole.survey
        )
        holdout = Holdout(
            split.held.indices, split.held.values, split.weights, split.groups, split.in_holes
        )
        shown = replace(whole.shown, entries=split.train)
        return with_fit(replace(whole, shown=shown, holdout=holdout, split=split), Means())

    def other_holdout(self, seed: int, repeat: int) -> Imitation:
        """Draw another hold-out. `repeat` counts those before it."""
        roles = self.whole.roles
        return imitate_gaps(self.obs, seed, roles.ordered, roles.time, repeat)


def prepare(
    method: Auto,
    obs: Observations,
    control: Control,
    clock: Clock,
    trusted: np.ndarray | None = None,
    imitation: Imitation | None = None,
) -> tuple[Prepared, Task]:
    """Look at the entries, and set up the first pilot.

    Parameters
    ----------
    method : Auto
    obs : Observations
        Canonical, with every ordered mode sorted.
    control : Control
    clock : Clock
    trusted : ndarray of bool, optional
        The entries to use. By default, all.
    imitation : Imitation, optional
        The hold-out, where it must be that of an earlier pilot.

    Returns
    -------
    prepared : Prepared
    pilot : Task
    """
    trusted = np.ones(len(obs), bool) if trusted is None else trusted
    used = obs if trusted.all() else take(obs, trusted)
    units = choose_units(used, scattered_mask(len(used), control.seed))
    standard = units.standardise(used)
    roles = _roles(method, standard, units)
    if imitation is None and len(obs) == 1:
        imitation = Imitation(np.ones(1, bool), np.zeros(1, np.int64))
    imitation = imitation or imitate_gaps(obs, control.seed, roles.ordered, roles.time)

    is_dated = roles.time in dated_modes(obs._axes)
    days = obs._axes.coordinates(roles.time) if roles.time is not None and is_dated else None
    whole = Task(
        Shown(standard, roles, 0, days),
        units,
        None,
        control,
        clock,
        loss=method._asked_loss,
        hole_share=imitation.hole_share,
        survey=_survey(standard, roles, imitation),
    )
    prepared = Prepared(obs, trusted, imitation, whole)
    pilot = prepared.pilot()
    if roles.time is not None and pilot.is_dense and not pilot.settled:
        seasons = find_seasons(pilot)
        prepared = replace(prepared, whole=replace(whole, seasons=seasons))
        pilot = replace(pilot, seasons=seasons)
    return prepared, pilot


def _roles(method: Auto, standard: Observations, units: Units) -> Roles:
    """Take the ordered modes from the user, or find them, and tell what the others are."""
    ordered = method._ordered_modes(standard)
    if ordered is None:
        ordered = find_order(standard)
    variables = variable_mode(standard, units)
    if (samples := standard._axes.sample_mode) is not None:
        return Roles(tuple(mode for mode in ordered if mode != samples), None, variables, samples)
    time = time_mode(standard._axes, ordered)
    return Roles(ordered, time, variables, 0 if time is None else time)


def _survey(standard: Observations, roles: Roles, imitation: Imitation) -> Survey:
    variables = roles.variables
    if variables is not None and (
        variables == roles.growing or standard.shape[variables] > _MOST_VARIABLES
    ):
        variables = None
    return plan_survey(standard, roles.ordered, roles.time, variables, imitation.hole_share > 0)
