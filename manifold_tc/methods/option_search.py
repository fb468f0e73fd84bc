"""The one search over rank and weight, for every method.

It works from the method's `SearchSpace`, which proposes the candidates, in these stages:

1. **Climb** from each start: raise the rank, and lower the weight, until the held-out error stops
   falling. Each fit starts from the one before. The best start goes on.
2. **Escape** local minima: try the neighbours of the best, and climb on from any sure gain.
3. **Tune** each weight by a walk, and climb again if that may have opened the way.
4. **Trim** the rank to the least that predicts as well.

The lowest of many held-out errors is partly luck, and so it often belongs to a model with spare
components. A larger model is therefore kept only if its gain is *sure*: large beside the standard
error of the paired differences on the held-out entries (see `scores`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .base import Method
from .paths import beats, walk
from .search_space import Finish, Ladder, Proposal, SearchSpace, Walk, space_for
from .validation import Trial, Validator


def search(method: Method, validator: Validator) -> Finish | None:
    """Choose the options that `method` leaves out, and leave the choice in `validator.best`.

    Returns the step that follows the final fit, if the method has one. May raise `SearchStopped`.
    """
    space = space_for(method, validator)
    best = _tune_and_climb(space, choose_rank(space))
    space.is_tuned = True
    best = _trim(space, best)
    validator.best = space.scores.in_full(best)
    return space.finish(best)


def choose_rank(space: SearchSpace) -> Trial:
    """Run the stages that come before tuning: climb from each start, and escape local minima.

    Parameters
    ----------
    space : SearchSpace

    Returns
    -------
    Trial
        The best, under the weight at which it was found.
    """
    for proposal in space.starts():
        trial = _explore(space, proposal)
        if space.leader is None or space.replaces_leader(trial, space.leader):
            space.leader = trial
        del trial  # a loser's model is freed before the next start
    assert space.leader is not None
    while (neighbour := _better_neighbour(space, space.leader)) is not None:
        earlier = space.leader
        space.leader = _climb(space, neighbour)
        # Trimming may have undone the gain, and the same neighbour would then come again.
        if not space.surely_improves(space.leader, earlier):
            break
    return space.leader


def _explore(space: SearchSpace, start: Proposal) -> Trial:
    """Fit one start, and return the best trial that it leads to."""
    trial = _fit(space, start)
    if space.trims_early:
        trial = _trim(space, trial)
    if not space.is_promising(trial):
        return trial
    ladder = _weight_ladder(space, trial)
    del trial  # or the start's model would stay in memory for the whole climb
    trial = _descend(space, ladder)
    del ladder  # and so would its last step's
    for each in space.start_walks():
        trial = _walk(space, trial, each)
    return trial


def _better_neighbour(space: SearchSpace, best: Trial) -> Trial | None:
    """Return the first neighbour of `best` that is surely better, if there is one."""
    if space.is_exact(best):
        return None
    for proposal in space.neighbours(best):
        trial = _fit(space, proposal)
        if space.surely_improves(trial, best, proposal.gain):
            return trial
    return None


# Single fits


def _fit(space: SearchSpace, proposal: Proposal) -> Trial:
    """Fit a new start or step at its best: with any retry, and under a weight that suits it."""
    trial = space.evaluate(proposal)
    for retry in space.retries(trial):
        if (better := _challenge(space, trial, retry)) is not None:
            return _lighten(space, better)
    return _lighten(space, trial)


def _lighten(space: SearchSpace, trial: Trial) -> Trial:
    """Weaken the weight for as long as the fit suggests it, and the held-out entries agree."""
    while not space.is_exact(trial):
        lighter = _challenge(space, trial, space.lighter(trial))
        if lighter is None:
            break
        trial = lighter
    return trial


def _challenge(space: SearchSpace, holder: Trial, proposal: Proposal | None) -> Trial | None:
    """Fit `proposal`, and return its trial if that improves on `holder` by the gain it needs."""
    if proposal is None:
        return None
    trial = space.evaluate(proposal)
    if not space.improves(trial, holder, proposal.gain):
        return None
    for name, factor in proposal.boosts.items():
        space.boosts[name] *= factor
    return trial


# Ladders


def _climb(space: SearchSpace, trial: Trial) -> Trial:
    """Follow the ladder of weights from `trial`, and that of ranks at each of its steps."""
    return _descend(space, _weight_ladder(space, trial))


def _weight_ladder(space: SearchSpace, trial: Trial) -> Ladder:
    """Grow the rank of `trial`, and return the ladder of weights from there. It may be empty."""
    trial = _grow(space, trial)
    return space.weight_ladder(trial) or Ladder(trial)


def _descend(space: SearchSpace, ladder: Ladder) -> Trial:
    """Return the best trial on a ladder of weights, with the rank grown at each step."""
    best = _follow(space, ladder, partial(_grow, space))
    return _trim(space, best) if space.trims_early else best


def _grow(space: SearchSpace, trial: Trial) -> Trial:
    """Return the best trial on the ladder of ranks from `trial`."""
    return _follow(space, space.rank_ladder(trial) or Ladder(trial))


def _follow(
    space: SearchSpace, ladder: Ladder, improve: Callable[[Trial], Trial] | None = None
) -> Trial:
    """Take a ladder's steps until it ends, and return the best. `improve` is applied to each."""
    while not (ladder.ended or space.is_exact(ladder.best)):
        proposal = ladder.next_step()
        if proposal is None:
            break
        trial = _fit(space, proposal)
        if (back := ladder.step_back(trial)) is not None:
            simpler = _fit(space, back)
            trial = trial if beats(trial, simpler, ladder.gain) else simpler
        ladder.add(trial if improve is None else improve(trial))
    return ladder.best


def _trim(space: SearchSpace, best: Trial) -> Trial:
    """Drop components for as long as the smaller model does as well on the held-out entries.

    Each is compared with the lowest error seen, so that small losses cannot add up.
    """
    lowest = best
    verdicts: dict[Any, bool] = {}
    while (proposal := space.smaller(best, verdicts)) is not None:
        trial = space.evaluate(proposal)
        accepted = space.does_as_well(trial, lowest)
        verdicts[proposal.method.rank] = accepted
        if accepted:
            best = trial if space.is_tuned else _lighten(space, trial)
            lowest = best if beats(best, lowest) else lowest
    return best


# Weights


def _tune_and_climb(space: SearchSpace, best: Trial) -> Trial:
    """Tune the weights, and climb on where they have moved, until neither changes anything."""
    if (proposal := space.unweighted(best)) is not None:
        trial = space.evaluate(proposal)
        if not space.improves(best, trial, proposal.gain):
            return trial
    for _ in range(space.tuning_rounds):
        reopened = False
        for each in space.walks():
            tuned = _walk(space, best, each)
            reopened |= each.reopens and tuned is not best
            best = tuned
        if not reopened:
            break
        climbed = _climb(space, best)
        if climbed is best:
            break
        best = climbed
    return best


def _walk(space: SearchSpace, best: Trial, how: Walk) -> Trial:
    """Tune one weight from `best`."""

    def move(best: Trial, factor: float) -> Trial | None:
        proposal = None if space.is_exact(best) else space.reweighted(best, how.name, factor)
        if proposal is None:
            return None
        gain = how.gain_up if factor > 1 else how.gain_down
        return _challenge(space, best, replace(proposal, gain=gain, boosts={how.name: factor}))

    return walk(best, move, how.factors, how.most_moves)
