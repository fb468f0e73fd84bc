"""Filling tables without a fit: the stand-in model is a straight line through each series."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from manifold_tc.cli.console import Console
from manifold_tc.cli.output import fills_whole_grid, write_filled
from manifold_tc.io.reading import as_options, open_document
from manifold_tc.io.registry import output_format
from manifold_tc.io.sources import adapt


def lines(obs):
    """A model that is exact for values linear in time, if the time mode has real, sorted dates."""
    dense, typed = obs.to_dense(), [obs._axes.typed(n) for n in range(len(obs.shape))]
    mode = next((n for n, a in enumerate(typed) if a is not None and a.dtype.kind == "M"), None)
    at = np.arange(obs.shape[0]) if mode is None else obs._axes.coordinates(mode)
    assert (np.diff(at) > 0).all()

    def line(series):
        known = ~np.isnan(series)
        if known.sum() < 2:
            return np.zeros(len(series))
        return np.polyval(np.polyfit(at[known], series[known], 1), at).round(6)

    model = np.apply_along_axis(line, mode or 0, dense)
    return SimpleNamespace(
        to_dense=model.copy,
        predict=lambda indices: model[tuple(indices.T)],
        _filled_observations=lambda: obs,
    )


def fill_file(source, target, model=lines, **options):
    """Fill a file as the command does. Gives the observations, and the warnings as one text."""
    document, console = open_document(source, None, as_options(options)), Console(quiet=True)
    kind = output_format(Path(target), None, document.format)
    whole = fills_whole_grid(document, Path(target), kind, None, console)
    write_filled(document, model(document.observations), whole, None, Path(target), kind)
    return document.observations, " ".join(map(str, document.contents.warnings + console.warnings))


def fill_text(folder, text, **options):
    """The filled text of a CSV file, its observations and the warnings."""
    if isinstance(text, pd.DataFrame):
        text = text.to_csv(index=False, lineterminator="\n")
    (folder / "in.csv").write_bytes(text.encode())
    obs, said = fill_file(folder / "in.csv", folder / "out.csv", **options)
    return (folder / "out.csv").read_bytes().decode(), obs, said


def fill_frame(frame):
    """The filled frame, its observations and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        source = adapt(frame)
        model = lines(source.observations)
        filled = source.fill(model.to_dense, model.predict)
    return filled, source.observations, " ".join(str(w.message) for w in caught)
