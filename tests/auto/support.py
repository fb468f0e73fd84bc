"""Tasks for the tests of single members."""

import numpy as np

import manifold_tc as mtc
from manifold_tc.auto.preparation import prepare
from manifold_tc.auto.protocol import Clock
from manifold_tc.auto.shown import Shown
from manifold_tc.data.observations import canonical, from_array
from manifold_tc.io.sources import adapt
from manifold_tc.solvers.driver import Control


def tasks(data, seed=0, **options):
    """The pilot task of some data, with simple means as its result, and the task of all entries."""
    obs = canonical(adapt(data).observations)
    prepared, pilot = prepare(mtc.Auto(**options), obs, Control(seed), Clock())
    return pilot, prepared.whole


def shown_new(task, array, start=None):
    """New slices, in the user's units, as a model of that task is shown them."""
    array = np.asarray(array, float)
    entries = from_array(array, type(task.entries._axes)(array.shape))
    return Shown(task.units.standardise(entries), task.roles, start)
