"""What printing a result says."""

from __future__ import annotations

import math
from dataclasses import fields
from html import escape
from typing import Any

from .auto.search import AutoReport, Share
from .data.observations import canonical
from .methods.base import Fit, Method
from .methods.baseline import baseline_of
from .tables import html_table, printable, text_table


def as_text(fit: Fit, obs: Any, seed: int = 0) -> str:
    """The summary for a terminal."""
    parts = [_title(obs), text_table(_facts(fit, obs, seed), "  ")]
    if members := _members(fit):
        parts += ["", text_table(members, "  ")]
    return "\n".join(parts + [f"Warning: {printable(note)}" for note in _warnings(fit)])


def as_html(fit: Fit, obs: Any, seed: int = 0) -> str:
    """The summary for a notebook."""
    parts = [f"<p><b>{escape(_title(obs))}</b></p>", html_table(_facts(fit, obs, seed), False)]
    if members := _members(fit):
        parts.append(html_table(members))
    parts += [f"<p><b>Warning:</b> {escape(printable(note))}</p>" for note in _warnings(fit)]
    return f"<div>{''.join(parts)}</div>"


def describe_method(method: Method) -> str:
    """A method's name, with the options that are not at their defaults."""
    options = []
    for option in fields(method):
        value = getattr(method, option.name)
        if value is not None and repr(value) != repr(option.default):
            text = f"{value:.4g}" if isinstance(value, float) else " ".join(repr(value).split())
            options.append(f"{option.name}={text if len(text) <= 60 else '...'}")
    return f"{method.name} ({', '.join(options)})" if options else method.name


def _title(obs: Any) -> str:
    share = 100 * len(obs) / math.prod(obs.shape)
    size = " x ".join(map(str, obs.shape))
    return f"Completion of a {size} tensor from {len(obs):,} entries ({share:.3g}%)"


def _facts(fit: Fit, obs: Any, seed: int) -> list[tuple[str, str]]:
    report, axes = fit.report, obs.axes
    facts = [("method", "auto" if isinstance(report, AutoReport) else describe_method(fit.method))]
    if any(names := [axes.name(mode) for mode in range(len(obs.shape))]):
        facts.append(("modes", ", ".join(map(str, names))))
    if isinstance(report, AutoReport):
        ordered = [axes.title(mode) for mode in getattr(fit.method, "ordered", ())]
        facts.append(("ordered", ", ".join(ordered) or "no mode"))
        if report.binary:
            facts.append(("values", "two only, so a prediction is a probability between them"))
        if report.unit_mode is not None:
            facts.append(("units", f"differ along {axes.title(report.unit_mode)}"))
        if report.outliers:
            facts.append(("outliers", f"{report.outliers:,} set aside, in the errors below too"))
        kinds = "".join(f", whole {kind}" for kind in report.holes)
        facts.append(("held out", f"{report.held_out:,} entries: scattered ones{kinds}"))
    elif (rank := fit.tensor.rank if fit.rank is None else fit.rank) is not None:
        facts.append(("rank", str(rank)))
    if report is None:
        facts.append(("held-out error", "not measured, as nothing was chosen; see compare()"))
    else:
        local = canonical(obs)
        baseline = baseline_of(fit, local, seed)
        beside = "" if baseline is None else f" (simple means: {baseline:.4g})"
        facts.append((f"held-out {report.metric}", f"{report.error:.4g}{beside}"))
    if not isinstance(report, AutoReport):
        gap = "" if fit.gap is None else f", within {fit.gap:.1e} of the optimum"
        facts.append(("objective", f"{fit.objective:.6g}{gap}"))
    return [*facts, ("status", fit.status.message)]


def _members(fit: Fit) -> list[tuple[str, ...]]:
    if not isinstance(fit.report, AutoReport):
        return []
    tried = [share for share in fit.report.path if isinstance(share, Share)]
    rows = [
        (s.name, "" if s.rank is None else str(s.rank), f"{s.error:.4g}", f"{s.weight:.2f}")
        for s in sorted(tried, key=lambda share: (-share.weight, share.error))
    ]
    return [("member", "rank", "RMSE", "weight"), *rows]


def _warnings(fit: Fit) -> list[str]:
    notes, report = list(fit.notes), fit.report
    if isinstance(report, AutoReport) and report.baseline > 0:
        if report.error > 0.99 * report.baseline:
            notes.append("No model predicts held-out entries clearly better than simple means.")
        if report.held_out < 20:
            notes.append("So few entries were held out that the errors above are rough.")
    return notes
