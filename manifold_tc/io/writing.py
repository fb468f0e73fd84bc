"""`write`: from a tensor to any format that holds one."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._optional import require
from ..data.axes import Axes
from ..data.entries import Entries
from ..data.messages import DataWarning, warn
from ..data.observations import Observations
from ..tensors.factored import FactoredTensor
from .atomic import check_writable
from .contents import Contents
from .formats.images import check_image
from .formats.netcdf_output import write_dataset
from .formats.original import warn_left_out
from .formats.tns import Header
from .forms import Filler, Form, SparseForm
from .labelled import SeriesForm
from .limits import check_limits
from .registry import FORMATS, output_format
from .sources import Source, adapt, is_a
from .text import COMPRESSORS
from .xarrays import DatasetForm


@runtime_checkable
class _Fitted(Protocol):
    """A `Completion`, which belongs to a higher layer."""

    source: Source

    def to_dense(self) -> np.ndarray: ...

    def predict(self, indices: np.ndarray) -> np.ndarray: ...


def write(data: object, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a tensor, with its gaps and labels. An earlier file stays whole if this fails.

    Parameters
    ----------
    data
        Anything that `complete` takes, a factored tensor, or a `Completion`, which is written
        with its gaps filled.
    path : path
        Its suffix gives the format: ``.tns``, ``.csv``, ``.tsv`` (each also compressed, as in
        ``.tns.gz``), ``.xlsx``, ``.parquet``, ``.mat``, ``.npy``, ``.npz``, ``.nc``, or an image's.
    format : str, optional
        A format of `read`, in place of the suffix. A ``.tns`` file has the Tensor Toolbox's
        header, which keeps the shape; "frostt" writes one without.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "small.tns")
    ...     write(np.array([[1.5, np.nan], [np.nan, 0.0]]), path)
    ...     path.read_text().splitlines()
    ['sptensor', '2', '2 2', '2', '1 1 1.5', '2 2 0.0']
    """
    path = Path(path).expanduser()
    kind = output_format(path, "tns" if format == "frostt" else format)
    if (dataset := _dataset(data)) is not None and kind == "netcdf":
        check_output(path, kind)
        return write_dataset(dataset, path)
    contents, form = _contents(data)
    if isinstance(form, DatasetForm):
        lost = form.left_out() or form.other_variables()
        warn_left_out(path, lost, "a .nc file would hold them")
    else:
        warn_left_out(path, form.left_out(), "write what fill() returns with its own library")
    warn_left_out(path, contents.axes.left_out, "manifold-tc complete keeps the rest of a file")
    if format == "frostt":
        contents.style, contents.axes = Header("frostt"), Axes(contents.axes.shape)
    if contents.weights is not None and kind != "npz":
        warn(DataWarning(f"{path} does not hold the weights; a .npz file would.", code="left-out"))
    check_output(path, kind, contents.axes)
    write_contents(contents, path, kind)


def _dataset(data: Any) -> Any:
    """The xarray Dataset that `data` is or fills, or None."""
    if isinstance(data, _Fitted) and isinstance(data.source.form, DatasetForm):
        return data.source.fill(data.to_dense, data.predict)
    return data if is_a(data, "xarray", "Dataset") else None


def _contents(data: object) -> tuple[Contents, Form]:
    if isinstance(data, FactoredTensor):
        return Contents(Axes(data.shape), data.to_dense()), Form()
    if isinstance(data, _Fitted):
        obs = _local(data.source.observations)
        filled = Filler(obs, data.to_dense, data.predict).everywhere()
        return Contents(obs.axes, filled), data.source.form
    if type(data) is np.ndarray and data.dtype.kind in "biuf":
        return Contents(Axes(data.shape), data), Form()
    source = adapt(data)
    obs = _local(source.observations)
    contents = Contents(obs.axes, obs.values, obs.indices, obs.weights)
    listed = data is obs or isinstance(source.form, SparseForm | SeriesForm)
    return (contents if listed else contents.dense()), source.form


def _local(obs: Entries) -> Observations:
    if not isinstance(obs, Observations):
        raise TypeError("These entries are on a cluster. Write them with Dask's to_parquet.")
    return obs


def check_output(path: Path, kind: str, axes: Axes | None = None) -> None:
    """Refuse now, before any long work, an output that could not be written."""
    check_writable(path)
    for module in FORMATS[kind].needs:
        require(module, "io")
    if axes is not None:
        check_limits(path, axes.shape)
        if kind == "image":
            check_image(axes, path)


def extra_path(path: Path, name: str) -> Path:
    """Where a format of one array keeps an extra one: out.lower.npy, beside out.npy."""
    stem, dot, suffixes = path.name.rpartition(".")
    if f".{suffixes.lower()}" in COMPRESSORS and "." in stem:
        stem, inner = stem.rsplit(".", 1)
        suffixes = f"{inner}.{suffixes}"
    return path.with_name(f"{stem}{dot}{name}.{suffixes}")


def write_contents(contents: Contents, path: Path, kind: str) -> list[Path]:
    """Write the contents, and return the files. A format of one array gives each extra its own."""
    writer = FORMATS[kind].write
    assert writer is not None
    files = {path: contents}
    if not FORMATS[kind].holds_extras:
        for name, values in contents.extras.items():
            files[extra_path(path, name)] = replace(contents, values=values, extras={})
    for target, part in files.items():
        writer(part, target)
    return list(files)
