"""The picture of test error against seconds. `measure` saves the points, and `draw` plots them.

Each of our points is a whole call under a time limit. A peer goes through its settings in order,
and its point is the time so far and the least test error so far: its choice of setting is free.
"""

from __future__ import annotations

import importlib
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import manifold_tc as mtc

from . import gap_peers
from .cases import Case, hangzhou_protocol, means_of
from .gap_cases import load_gap_case
from .harness import PICTURES, run_parts, timed, warm_timed
from .peers import PEERS, Estimates, interpolations, nearest_slices

POINTS = PICTURES / "race.json"
LIMITS = (0.1, 0.3, 1.0, 3.0)  # seconds; "auto" also runs without one
MEANS = "Simple means"
#: Imported before any clock starts.
LIBRARIES = ("tensorly.decomposition", "pyttb.gcp.optimizers", "sklearn.impute", "sklearn.ensemble")
OURS = {"auto": "#d62728", "cp": "#ff7f0e", "tucker": "#8c564b", "trmm": "#e377c2"}
THEIRS = {"TensorLy": "#1f77b4", "pyttb": "#17becf"}
PLAIN = ("#2ca02c", "#555555")  # for the two best of the other peers

Curve = list[tuple[float, float]]  # of seconds and test error


@dataclass(frozen=True)
class Panel:
    """The named methods and the peers see `values`, whose columns are standardised if need be."""

    title: str
    values: np.ndarray
    error: Callable[[np.ndarray], float]  # of a fill of `values`
    peers: dict[str, Callable[[], Estimates]]
    held: Any  # what "auto" sees: the data as a user holds it
    held_error: Callable[[Any], float]


def scattered(case: Case, gappy: np.ndarray) -> Panel:
    grids = {name: PEERS[name] for name in THEIRS}
    grids |= {"Interpolation": interpolations, "KNNImputer": nearest_slices}
    peers = {name: partial(grid, gappy) for name, grid in grids.items()}
    return Panel(case.name, gappy, case.rmse, peers, gappy, case.rmse)


def real_gaps(name: str, title: str) -> Panel:
    case = load_gap_case(name)
    values, mean, spread = gap_peers.standardised(case)
    peers = {name: partial(PEERS[name], values) for name in THEIRS}
    peers |= {name: partial(peer, case, values) for name, peer in gap_peers.PEERS.items()}

    def error(fill: Any) -> float:
        return case.errors(fill)[0]

    return Panel(
        title, values, lambda fill: error(mean + spread * fill), peers, case.as_held(), error
    )


def panels() -> Iterator[Panel]:
    rng = np.random.default_rng(0)
    truth = mtc.CPTensor(rng.normal(size=(3, 60, 5))).to_dense()
    case = Case(
        "Generated: 60³ of rank 5, 10% observed", truth / truth.std(), rng.random(truth.shape) < 0.1
    )
    yield scattered(case, case.gappy + 0.1 * rng.normal(size=truth.shape))
    metro = hangzhou_protocol("random", 0.7)
    yield scattered(Case("Scattered gaps: metro passengers", metro.truth, metro.train), metro.gappy)
    yield real_gaps("etth1", "Outages: a transformer's sensors")
    yield real_gaps("airfoil", "A plain table: airfoil noise")


def our_curve(panel: Panel, method: str) -> Curve:
    automatic, curve = method == "auto", []
    data, error = (panel.held, panel.held_error) if automatic else (panel.values, panel.error)

    def fit_and_fill(limit: float | None) -> tuple[Any, Any]:
        fit = mtc.complete(data, method, max_time=limit)
        return fit.status, fit.fill()

    for limit in (*LIMITS, None) if automatic else LIMITS:
        for _ in range(5):  # again, if loading a kernel took a part of the limit
            ((status, fill), seconds), whole = timed(warm_timed, fit_and_fill, limit)
            if limit is None or whole - seconds < 0.05 * limit:
                break
        curve.append((seconds, error(fill)))
        if status is not mtc.Status.MAX_TIME:
            break
    return curve


def peer_curve(panel: Panel, estimates: Estimates) -> Curve:
    curve, spent, least = [], 0.0, np.inf
    while True:
        estimate, seconds = timed(next, estimates, None)
        if estimate is None:
            return curve
        spent += seconds
        if (error := panel.error(estimate[1])) < least:
            curve.append((spent, least := error))


def measure() -> None:
    warnings.simplefilter("ignore")  # of fits that a limit cut short
    for library in LIBRARIES:
        importlib.import_module(library)
    points = {}
    for panel in panels():
        curves = {method: our_curve(panel, method) for method in OURS}
        curves |= {name: peer_curve(panel, peer()) for name, peer in panel.peers.items()}
        means, seconds = warm_timed(means_of, panel.values)
        curves[MEANS] = [(seconds, panel.error(means))]
        points[panel.title] = {
            name: [[float(f"{number:.4g}") for number in point] for point in curve]
            for name, curve in curves.items()
            if curve  # or the peer does not suit the case
        }
        POINTS.write_text(json.dumps(points) + "\n")


def _draw_panel(axes: Any, curves: dict[str, Curve]) -> None:
    others = [name for name in curves if name not in (*OURS, *THEIRS, MEANS)]
    others.sort(key=lambda name: curves[name][-1][1])
    for name, colour in (OURS | THEIRS | dict(zip(others, PLAIN, strict=False))).items():
        style = {"marker": "s", "ls": "--", "lw": 1, "drawstyle": "steps-post", "label": name}
        if name in OURS:
            style = {"marker": "o", "lw": 1.2, "label": f'"{name}"'}
            style |= {"lw": 2.5, "zorder": 3} if name == "auto" else {}
        axes.plot(*zip(*curves[name], strict=True), color=colour, ms=4, **style)
    means = curves[MEANS][0][1]
    axes.axhline(means, color="grey", ls=":", label=MEANS)
    least = min(error for curve in curves.values() for _, error in curve)
    axes.set(xscale="log", yscale="log", xlabel="Seconds", ylabel="Test RMSE")
    axes.set_ylim(least * (least / means) ** 0.07, means * (means / least) ** 0.2)
    axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))


def draw() -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    points, picture = json.loads(POINTS.read_text()), Figure((10.5, 6.2), layout="constrained")
    for axes, (title, curves) in zip(picture.subplots(2, 2).flat, points.items(), strict=True):
        _draw_panel(axes, curves)
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        low, high = axes.get_ylim()
        steps = (1, 2, 3, 5) if high > 3 * low else range(1, 10)
        axes.yaxis.set_major_locator(LogLocator(subs=steps))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    picture.savefig(PICTURES / "race.png", dpi=90)


if __name__ == "__main__":
    run_parts(__doc__, {"measure": measure, "draw": draw})
