"""Plots of held-out errors: along a search, and between methods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from ..auto.report import AutoReport, Share
from ..comparison import Comparison
from ..completion import Completion
from ..methods.options import check_choice
from ..methods.report import Candidate, Report
from ._canvas import PLAIN, expect, legend, name_in_legend, panel, scale_y, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel

_METRICS = {"rmse": "held-out RMSE", "mae": "held-out mean absolute error", "time": "seconds"}
# More lines would repeat colours, and more for each candidate would be mostly single points.
_MOST_LINES = 10
_LINES_PER_CANDIDATE = 0.6


@runtime_checkable
class Searched(Protocol):
    """A fitted estimator that chose its options."""

    report_: Report | None


def _option_text(option: str, value: object) -> str:
    """Write an option with its value, as in ``reg 0.125``."""
    return f"{option} {value:.3g}" if isinstance(value, float) else f"{option} {value}"


def _split_into_lines(path: list[Candidate]) -> tuple[str, dict[str | None, list[Candidate]]]:
    """Choose which of rank and reg runs along the x axis, and group the candidates into lines.

    Each value of the other option gets a line, by its label. Where that would make one line or
    too many, all candidates form one line, without a label.
    """
    counts = {option: len({getattr(c, option) for c in path}) for option in ("reg", "rank")}
    along = "reg" if counts["reg"] >= counts["rank"] and path[0].reg is not None else "rank"
    other = "rank" if along == "reg" else "reg"
    most_lines = min(_MOST_LINES, _LINES_PER_CANDIDATE * len(path))
    if counts[other] == 1 or counts[other] > most_lines:
        return along, {None: path}
    lines: dict[str | None, list[Candidate]] = {}
    for candidate in path:
        lines.setdefault(_option_text(other, getattr(candidate, other)), []).append(candidate)
    return along, lines


def validation_path(fit: Completion | Searched, *, ax: Panel | None = None) -> Panel:
    """The held-out error of each `rank` and `reg` that a fit tried, with its choice ringed.

    For "auto", which blends several models, it draws a bar for each.

    Parameters
    ----------
    fit : Completion or MultitaskRegressor
        One that chose at least one of them.
    ax : matplotlib axes, optional

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> fit = mtc.complete(np.random.default_rng(0).random((5, 6, 7)), "homp")
    >>> validation_path(fit).get_xlabel()
    'rank'
    """
    expect(fit, Completion | Searched, "the result of complete(), or a fitted MultitaskRegressor")
    report = fit._result.report if isinstance(fit, Completion) else fit.report_
    path = [tried for tried in report.path if np.isfinite(tried.error)] if report else []
    if report is None or not path:
        raise ValueError("This fit followed no path. Leave out rank or reg, so that it is chosen.")
    if isinstance(report, AutoReport):
        members = [share for share in path if isinstance(share, Share)]
        return _draw_members(panel(ax), report, members)
    along, lines = _split_into_lines(path)
    values = {getattr(candidate, along) for candidate in path}
    # Ranks that are tuples have no scale, so they stand evenly in order of their sum.
    listed = None if all(np.ndim(v) == 0 for v in values) else sorted(values, key=np.sum)

    def place(candidate: Candidate) -> float:
        value = getattr(candidate, along)
        return value if listed is None else listed.index(value)

    ax = panel(ax)
    for label, candidates in lines.items():
        candidates = sorted(candidates, key=place)
        (line,) = ax.plot(list(map(place, candidates)), [c.error for c in candidates], ".-")
        if label is not None:
            name_in_legend(line, label)
    best = min(path, key=lambda candidate: abs(candidate.error - report.error))
    options = ((option, getattr(best, option)) for option in ("rank", "reg"))
    chosen = ", ".join(
        _option_text(option, value) for option, value in options if value is not None
    )
    ring = ax.plot(place(best), best.error, "ko", fillstyle="none", markersize=11)[0]
    name_in_legend(ring, f"chosen: {chosen}")
    if listed is not None:
        ax.set_xticks(range(len(listed)), map(str, listed), rotation=40, ha="right")
    elif along == "rank":
        whole_ticks(ax.xaxis)
    elif min(values) > 0:
        ax.set_xscale("log")
    scale_y(ax, np.array([candidate.error for candidate in path]))
    ax.set(xlabel=along, ylabel=f"held-out {report.metric}")
    legend(ax)
    return ax


def _draw_bars(
    ax: Panel, rows: list[tuple[str, float, str]], best: int | None, baseline: float
) -> None:
    """Draw a bar for each (label, value, note), from the top, and a line at a finite `baseline`.

    The bar of the row numbered `best` has another colour.
    """
    labels, values, notes = zip(*rows, strict=True)
    colours = ["C1" if number == best else "C0" for number in range(len(rows))]
    lengths = np.where(np.isfinite(values), values, 0.0)
    bars = ax.barh(range(len(rows)), lengths, height=0.6, color=colours)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
    ax.bar_label(bars, notes, padding=4, fontsize="small", bbox=backing, **PLAIN)
    ax.set_yticks(range(len(rows)), labels, **PLAIN)
    # The x axis reaches past the longest bar, to leave room for its note.
    reach = (1.15 + 0.03 * len(notes[int(np.argmax(lengths))])) * lengths.max()
    if np.isfinite(baseline):
        name_in_legend(
            ax.axvline(baseline, color="gray", linestyle="--"), f"simple means: {baseline:.3g}"
        )
        # A baseline far to the right would flatten every bar, and the legend gives its value.
        if baseline < 3 * reach:
            reach = max(reach, 1.05 * baseline)
    ax.set(xlim=(0, reach or 1.0), ylim=(len(rows) - 0.4, -0.6))
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)


def _draw_members(ax: Panel, report: AutoReport, path: list[Share]) -> Panel:
    """Draw the held-out error of each model in a blend, and last that of the blend itself."""
    rows = [(m.name, m.error, f"{m.error:.3g}, weight {m.weight:.2f}") for m in path]
    _draw_bars(ax, [*rows, ("result", report.error, f"{report.error:.3g}")], len(rows), np.nan)
    ax.set_xlabel(f"held-out {report.metric}")
    return ax


def comparison(result: Comparison, *, metric: str = "rmse", ax: Panel | None = None) -> Panel:
    """The result of `compare`: a bar for each method, the best in another colour.

    Parameters
    ----------
    result : Comparison
    metric : {"rmse", "mae", "time"}
    ax : matplotlib axes, optional

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> data = np.random.default_rng(0).random((5, 6, 7))
    >>> result = mtc.compare(data, {"one": mtc.HoMP(rank=1), "two": mtc.HoMP(rank=2)})
    >>> [label.get_text() for label in comparison(result).get_yticklabels()]
    ['one', 'two']
    """
    expect(result, Comparison, "the result of compare()")
    check_choice(metric, tuple(_METRICS), "metric")
    rows = []
    for row in result:
        value = np.nan if np.isnan(row.rmse) else getattr(row, metric)
        note = f"{value:.3g}" if metric == "time" else f"{value:.3g} in {row.time:.3g} s"
        rows.append((row.method, value, "no result" if np.isnan(value) else note))
    values = np.array([value for _, value, _ in rows])
    best = None if np.isnan(values).all() else int(np.nanargmin(values))
    ax = panel(ax)
    _draw_bars(ax, rows, best, result.baseline if metric == "rmse" else np.nan)
    ax.set_xlabel(_METRICS[metric])
    return ax
