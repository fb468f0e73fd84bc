"""What printing a result says."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from html import escape

from ..auto.report import AutoReport, Share
from ..data.axes import Axes
from ..data.entries import Entries
from ..methods.base import Fit, Method
from ..methods.baseline import baseline_of
from .tables import html_table, printable, text_lines


@dataclass(frozen=True)
class Summary:
    """What there is to say of a fit, for `repr`, a notebook and the command line to lay out."""

    title: str
    facts: list[tuple[str, str]]  # headings and values
    status: str
    members: list[tuple[str, ...]]  # a header and a row for each member of a blend, or nothing
    warnings: list[str]

    def as_text(self) -> str:
        """The summary for a terminal."""
        lines = [self.title, *text_lines([*self.facts, ("status", self.status)], "  ")]
        if self.members:
            lines += ["", *text_lines(self.members, "  ")]
        return "\n".join(lines + [f"Warning: {printable(note)}" for note in self.warnings])

    def as_html(self) -> str:
        """The summary for a notebook."""
        parts = [f"<p><b>{escape(self.title)}</b></p>"]
        parts.append(html_table([*self.facts, ("status", self.status)], False))
        if self.members:
            parts.append(html_table(self.members))
        parts += [f"<p><b>Warning:</b> {escape(printable(note))}</p>" for note in self.warnings]
        return f"<div>{''.join(parts)}</div>"


def summarize(fit: Fit, obs: Entries, seed: int, *, advise: bool = True) -> Summary:
    """The summary of a `fit` of the sorted entries `obs`. Only with `advise` does it name calls."""
    facts = _facts(fit, obs, seed, advise)
    return Summary(_title(obs), facts, fit.status.message, _members(fit), _warnings(fit))


def describe_method(method: Method) -> str:
    """A method's name, with the options that are not at their defaults."""
    options = []
    for option in fields(method):
        value = method.option_values[option.name]
        if option.name == "center" and not value:
            continue
        if value is not None and repr(value) != repr(option.default):
            text = f"{value:.4g}" if isinstance(value, float) else " ".join(repr(value).split())
            options.append(f"{option.name}={text if len(text) <= 60 else '...'}")
    name = method.name or type(method).__name__
    return f"{name} ({', '.join(options)})" if options else name


def _title(obs: Entries) -> str:
    share = 100 * len(obs) / math.prod(obs.shape)
    size = " x ".join(map(str, obs.shape))
    return f"Completion of a {size} tensor from {len(obs):,} entries ({share:.3g}%)"


def _facts(fit: Fit, obs: Entries, seed: int, advise: bool) -> list[tuple[str, str]]:
    report, axes = fit.report, obs.axes
    facts = [("method", "auto" if isinstance(report, AutoReport) else describe_method(fit.method))]
    if any(names := [axes.name(mode) for mode in range(len(obs.shape))]):
        facts.append(("modes", ", ".join(name or f"mode {n}" for n, name in enumerate(names))))
    if isinstance(report, AutoReport):
        return facts + _automatic_facts(report, fit.method.option_values.get("ordered", ()), axes)
    if (rank := fit.tensor.rank if fit.rank is None else fit.rank) is not None:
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
    """What the automatic method chose, and its error beside the plain members'."""
    facts, mode = [("ordered", ", ".join(map(axes.title, ordered)) or "no mode")], report.unit_mode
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
        facts.append(("bounds", f"on {which}"))
    if report.outliers:
        counted = "but counted" if any(share.plain for share in report.path) else "and left out"
        facts.append(("outliers", f"{report.outliers:,} set aside, {counted} in the errors below"))
    kinds = "".join(f", whole {kind}" for kind in report.holes)
    facts.append(("held out", f"{report.held_out:,} entries: scattered ones{kinds}"))
    if report.trials > 1:
        facts.append(
            (
                "trials",
                f"the mean of {report.trials}, on different hold-outs; the first is shown",
            )
        )
    plain = [share for share in report.path if share.plain]
    beside = [f"simple means: {_shown(plain[0]) if plain else report.baseline:.4g}"]
    if plain and (best := min(plain, key=_shown)) is not plain[0]:
        beside.insert(0, f"best plain member, {best.name}: {_shown(best):.4g}")
    unit = " standard deviations" * math.isfinite(report.standard_error)
    return [*facts, ("held-out RMSE", f"{_shown(report):.4g}{unit} ({'; '.join(beside)})")]


def _shown(scored: AutoReport | Share) -> float:
    """An error in standard deviations where variables have their own units, else in the data's."""
    return scored.standard_error if math.isfinite(scored.standard_error) else scored.error


def _members(fit: Fit) -> list[tuple[str, ...]]:
    if not isinstance(fit.report, AutoReport):
        return []
    tried = [share for share in fit.report.path if isinstance(share, Share)]
    rows = [
        (
            s.name,
            "" if s.rank is None else str(s.rank),
            f"{_shown(s):.4g}",
            f"{s.weight:.2f}",
            s.setting,
        )
        for s in sorted(tried, key=lambda share: (-share.weight, _shown(share)))
    ]
    width = 5 if any(share.setting for share in tried) else 4
    return [row[:width] for row in [("member", "rank", "RMSE", "weight", "setting"), *rows]]


def _warnings(fit: Fit) -> list[str]:
    notes, report = [str(note) for note in fit.notes], fit.report
    if isinstance(report, AutoReport) and report.baseline > 0:
        if _shown(report) > 0.99 * _shown(report.path[0]) and not report.outliers:
            notes.append("No model predicts held-out entries clearly better than simple means.")
        if report.held_out < 20:
            notes.append("So few entries were held out that the held-out errors are rough.")
    return notes
