"""What printing a result says.

A summary is made once, as plain facts, and laid out as text or HTML. That of a table leads with how
it was read and what became of each column. Every held-out error stands beside that of simple means,
since an error says little alone. The automatic method blends several models, its *members*. A
*plain* member is a usual way to fill gaps, such as interpolation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from html import escape

from ..auto.report import AutoReport, Share
from ..data.axes import Axes
from ..data.entries import Entries
from ..data.messages import FitWarning, Note
from ..methods.base import Fit, Method
from ..methods.baseline import baseline_of
from .columns import ColumnFill, column_table, role_table
from .tables import Rows, html_table, printable, text_lines

_LONGEST_OPTION = 60  # characters: a longer value, such as a graph, is left out
_CLEARLY_BETTER = 0.99  # an error above this share of the means' may be ahead by luck alone
_FEW_HELD_OUT = 20
_LEAST_WEIGHT = 0.005  # of a member that is listed; less would print as 0.00


@dataclass(frozen=True)
class Summary:
    """What there is to say of a fit, for `repr`, a notebook and the command line to lay out."""

    title: str
    roles: Rows  # how a table was read, under a header; or nothing, as with the next
    columns: Rows  # what became of each column's gaps
    facts: list[tuple[str, str]]  # headings and values
    status: str
    members: Rows  # those of a blend
    warnings: list[Note]

    def as_text(self) -> str:
        """The summary for a terminal."""
        facts = [*self.facts, ("status", self.status)]
        tables = filter(None, (self.roles, self.columns, facts, self.members))
        body = "\n\n".join("\n".join(text_lines(rows, "  ")) for rows in tables)
        warnings = [f"Warning: {printable(str(note))}" for note in self.warnings]
        return "\n".join([self.title, body, *warnings])

    def as_html(self) -> str:
        """The summary for a notebook."""
        parts = [f"<p><b>{escape(self.title)}</b></p>"]
        parts += map(html_table, filter(None, (self.roles, self.columns)))
        parts.append(html_table([*self.facts, ("status", self.status)], False))
        if self.members:
            parts.append(html_table(self.members))
        parts += [
            f"<p><b>Warning:</b> {escape(printable(str(note)))}</p>" for note in self.warnings
        ]
        return f"<div>{''.join(parts)}</div>"


def summarize(
    fit: Fit, obs: Entries, seed: int, fills: Sequence[ColumnFill] = (), *, advise: bool = True
) -> Summary:
    """Gather what there is to say of a fit.

    Parameters
    ----------
    fit : Fit
    obs : Entries
        The entries that it was fitted to, sorted and of positive weight.
    seed : int
        The fit's seed, from which its hold-out is made again to score simple means.
    fills : sequence of ColumnFill
        For a table, its `column_fills`.
    advise : bool
        Whether the summary may name Python functions. The command's should not.

    Returns
    -------
    Summary
    """
    facts = _facts(fit, obs, seed, advise)
    tables = role_table(obs), column_table(list(fills))
    return Summary(_title(obs), *tables, facts, fit.status.message, _members(fit), _warnings(fit))


def describe_method(method: Method) -> str:
    """Name a method with the options that are not at their defaults, as in ``cp (rank=2)``."""
    options = []
    for option in fields(method):
        value = method._option_values[option.name]
        if option.name == "center" and not value:
            continue
        if value is not None and repr(value) != repr(option.default):
            text = f"{value:.4g}" if isinstance(value, float) else " ".join(repr(value).split())
            options.append(f"{option.name}={text if len(text) <= _LONGEST_OPTION else '...'}")
    name = method.name or type(method).__name__
    return f"{name} ({', '.join(options)})" if options else name


def _title(obs: Entries) -> str:
    """State the tensor's shape, and how much of it is observed."""
    share = 100 * len(obs) / math.prod(obs.shape)
    size = " x ".join(map(str, obs.shape))
    return f"Completion of a {size} tensor from {len(obs):,} entries ({share:.3g}%)"


def _facts(fit: Fit, obs: Entries, seed: int, advise: bool) -> list[tuple[str, str]]:
    """List the method, the modes, the rank, the held-out error and the objective."""
    report, axes = fit.report, obs._axes
    facts = [("method", "auto" if isinstance(report, AutoReport) else describe_method(fit.method))]
    names = [axes.name(mode) for mode in range(len(obs.shape))]
    if any(names) and axes.schema is None:
        facts.append(("modes", ", ".join(name or f"mode {n}" for n, name in enumerate(names))))
    if isinstance(report, AutoReport):
        return facts + _automatic_facts(report, fit.method._option_values.get("ordered", ()), axes)
    rank = fit.tensor.rank if fit.rank is None else fit.rank
    if rank is not None:
        facts.append(("rank", str(rank)))
    if report is None:
        advice = ", as nothing was chosen; see compare()" if advise else ""
        facts.append(("held-out error", f"not measured{advice}"))
    else:
        baseline = baseline_of(fit, obs, seed)
        beside = "" if baseline is None else f" (simple means: {baseline:.4g})"
        facts.append((f"held-out {report.metric}", f"{report.error:.4g}{beside}"))
    gap = "" if fit.gap in (None, math.inf) else f", within {fit.gap:.1e} of the optimum"
    return [*facts, ("objective", f"{fit.objective:.6g}{gap}")]


def _automatic_facts(
    report: AutoReport, ordered: tuple[int, ...], axes: Axes
) -> list[tuple[str, str]]:
    """List what the automatic method found in the data, what it held out, and its error."""
    facts = [("ordered", ", ".join(map(axes.title, ordered)) or "no mode")]
    mode = report.unit_mode
    if report.sorted_modes:
        facts.append(("sorted", ", ".join(map(axes.title, report.sorted_modes))))
    if report.periods:
        facts.append(("periods", ", ".join(report.periods)))
    if report.binary:
        facts.append(("values", "two only, so a prediction is a probability between them"))
    if mode is not None:
        facts.append(("units", f"differ along {axes.title(mode)}"))
    if report.logged is not None:
        which = "all values" if mode is None else axes.describe(mode, report.logged)
        facts.append(("logarithms", f"of {which}"))
    if report.bounded and not report.binary:
        which = "all values" if report.bounded < 0 else f"{report.bounded:,} of the variables"
        facts.append(("bounds", f"found in the data, on {which}"))
    if report.outliers:
        counted = "but counted" if any(share.plain for share in report.path) else "and left out"
        facts.append(("outliers", f"{report.outliers:,} set aside, {counted} in the errors below"))
    kinds = "".join(f", {_held_out_name(kind)}" for kind in report.holes)
    facts.append(("held out", f"{report.held_out:,} entries: scattered ones{kinds}"))
    if report.trials > 1:
        trials = f"{report.trials}, on different hold-outs; the errors are those of the first"
        facts.append(("trials", trials))
    return [*facts, ("held-out RMSE", _error_beside_plain_members(report))]


def _error_beside_plain_members(report: AutoReport) -> str:
    """Put the blend's error beside those of the best plain member and of simple means."""
    plain = [share for share in report.path if share.plain]  # the first is simple means
    beside = []
    if plain:
        best = min(plain, key=_shown_error)
        if best is not plain[0]:
            beside.append(f"best plain member, {best.name}: {_shown_error(best):.4g}")
    means_error = _shown_error(plain[0]) if plain else report.baseline
    beside.append(f"simple means: {means_error:.4g}")
    unit = " standard deviations" if math.isfinite(report.standard_error) else ""
    return f"{_shown_error(report):.4g}{unit} ({'; '.join(beside)})"


def _shown_error(scored: AutoReport | Share) -> float:
    """Give an error in the data's unit, or in standard deviations if there are several units."""
    return scored.standard_error if math.isfinite(scored.standard_error) else scored.error


def _members(fit: Fit) -> list[tuple[str, ...]]:
    """Tabulate the members that a blend uses, heaviest first, and count the others."""
    if not isinstance(fit.report, AutoReport):
        return []
    tried = [share for share in fit.report.path if isinstance(share, Share)]
    used = [share for share in tried if share.weight >= _LEAST_WEIGHT]
    rows: list[tuple[str, ...]] = [("member", "weight", "RMSE", "setting")]
    for share in sorted(used, key=lambda share: (-share.weight, _shown_error(share))):
        rank = "" if share.rank is None else f"rank {share.rank}"
        setting = ", ".join(filter(None, (rank, share.setting)))
        rows.append((share.name, f"{share.weight:.2f}", f"{_shown_error(share):.4g}", setting))
    if len(tried) > len(used):
        rows.append((f"{len(tried) - len(used)} more tried", "0.00", "", ""))
    return rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]


def _warnings(fit: Fit) -> list[Note]:
    """List the fit's notes, and any reason to distrust the printed error of a blend."""
    notes = list(fit.notes)
    report = fit.report
    if isinstance(report, AutoReport) and report.baseline > 0:
        means_error = _shown_error(report.path[0])
        if _shown_error(report) > _CLEARLY_BETTER * means_error and not report.outliers:
            fact = "No model predicts held-out entries clearly better than simple means."
            notes.append(FitWarning(fact, code="no-better-than-mean"))
        if report.held_out < _FEW_HELD_OUT:
            fact = "So few entries were held out that the held-out errors are rough."
            notes.append(FitWarning(fact, code="few-held-out"))
    return notes


def _held_out_name(kind: str) -> str:
    """Name a kind of held-out hole. Models of earlier releases list slices, fibres or blocks."""
    return f"whole {kind}" if kind in ("slices", "fibres", "blocks") else kind
