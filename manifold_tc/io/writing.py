"""`write`: from a tensor to any format that holds one.

Whatever the user gives is first turned into `Contents`, which each format's writer takes. What
the output cannot hold of the input is named in a warning.
"""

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
from ..io_base.atomic import check_writable
from ..io_base.contents import Contents
from ..io_base.forms import Filler, Form, SparseForm
from ..io_base.limits import check_limits
from ..io_base.text import COMPRESSORS
from ..tables.frames.labelled import SeriesForm
from ..tensors.factored import FactoredTensor
from .formats.images import check_image
from .formats.netcdf_datasets import write_dataset
from .formats.original import warn_left_out
from .formats.tns import Header
from .registry import FORMATS, TABLES, output_format
from .sources import Source, adapt, is_a
from .storage import record_storage, warn_of_rounding
from .xarrays import DataArrayForm, DatasetForm

#: In place of a format, for the `Storage` of data that came from no file.
_IN_MEMORY = "memory"
#: The formats that hold positions only.
_WITHOUT_LABELS = ("tns", "npy", "mat", "image")


@runtime_checkable
class _Fitted(Protocol):
    """A `Completion`, which belongs to a higher layer."""

    _source: Source

    def to_dense(self) -> np.ndarray: ...

    def predict(self, indices: np.ndarray) -> np.ndarray: ...


def write(data: object, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a tensor, with its gaps and labels. An earlier file stays whole if this fails.

    Given values are written exactly and in their own type. An image that came from `read` also
    keeps its metadata. A `DataWarning` names whatever the file cannot hold.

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
    labelled = _xarray_object(data) if kind == "netcdf" else None
    if labelled is not None:
        check_output(path, kind)
        write_dataset(labelled, path, is_fill=labelled is not data)
        return
    contents, form = _contents(data)
    if format == "frostt":
        contents.style = Header("frostt")
        contents.axes = replace(contents.axes, index_base=None)
    check_output(path, kind, contents.axes)
    _warn_of_losses(contents, form, path, kind)
    write_contents(contents, path, kind)


def _xarray_object(data: Any) -> Any:
    """The xarray object that `data` is or fills, or None."""
    if isinstance(data, _Fitted) and isinstance(data._source.form, DatasetForm | DataArrayForm):
        return data._source.fill(data.to_dense, data.predict)
    return data if is_a(data, "xarray", "Dataset", "DataArray") else None


def _contents(data: object) -> tuple[Contents, Form]:
    """What there is to write of `data`, and the form of the container that it came in."""
    if isinstance(data, FactoredTensor):
        data._require_real("write", "Use numpy.save on its to_dense().")
        return Contents(Axes(data.shape), data.to_dense()), Form()
    if type(data) is np.ndarray and data.dtype.kind in "biuf":
        return _typed(Contents(Axes(data.shape), data)), Form()
    if isinstance(data, _Fitted):
        obs, form = _local(data._source.observations), data._source.form
        values = form.filled_values(Filler(obs, data.to_dense, data.predict))
        axes = obs._axes
        if obs.weights is not None:  # which a dense array has no place for
            axes = replace(axes, left_out=(*axes.left_out, "the weights"))
        return _typed(Contents(axes, values)), form
    source = adapt(data)
    obs, form = _local(source.observations), source.form
    contents = _typed(Contents(obs._axes, form.given_values(obs), obs.indices, obs.weights))
    if data is obs or isinstance(form, SparseForm | SeriesForm):
        return contents, form
    return contents.dense(), form


def _typed(contents: Contents) -> Contents:
    """`contents`, with the type of their values on record if no file has given them one."""
    if contents.axes.storage is None and contents.values.dtype != np.float64:
        record_storage(contents, _IN_MEMORY)
    return contents


def _local(obs: Entries) -> Observations:
    """`obs`, unless its entries are on a cluster or are complex."""
    if not isinstance(obs, Observations):
        raise TypeError("These entries are on a cluster. Write them with Dask's to_parquet.")
    obs._require_real("write", "Use numpy.save for an array, or a fit's save method.")
    return obs


def _warn_of_losses(contents: Contents, form: Form, path: Path, kind: str) -> None:
    """Name what the data's container or file had, and a file of the format `kind` will lack."""
    axes, storage = contents.axes, contents.axes.storage
    if isinstance(form, DatasetForm | DataArrayForm):
        warn_left_out(path, form.left_out(), "a .nc file would hold them")
    else:
        warn_left_out(path, form.left_out(), "the container's own library can write them")
    of_file = list(axes.left_out)
    if storage is not None and storage.format == kind:
        # An image's writer has the whole input, and names what it cannot keep.
        of_file = [] if kind == "image" else [*of_file, *storage.arrangement]
    warn_left_out(path, of_file, "the input still has them")
    if contents.weights is not None and kind != "npz":
        warn(DataWarning(f"{path} does not hold the weights; a .npz file would.", code="left-out"))
    if kind in _WITHOUT_LABELS and any(labels is not None for labels in axes.labels):
        warn_left_out(path, ["the labels"], "a table, .npz or .nc file would hold them")


def check_output(path: Path, kind: str, axes: Axes | None = None) -> None:
    """Refuse now, before any long work, an output that could not be written.

    Parameters
    ----------
    path : Path
        The output.
    kind : str
        Its format, a key of `FORMATS`.
    axes : Axes, optional
        Those of the tensor. With them, a warning also says if the format rounds given values.
    """
    check_writable(path)
    for module in FORMATS[kind].needs:
        require(module, "io")
    if axes is not None:
        check_limits(path, axes.shape)
        if kind == "image":
            check_image(axes, path)
        if kind in (*TABLES, "netcdf"):
            warn_of_rounding(axes.storage, path)


def extra_path(path: Path, name: str) -> Path:
    """Where a format of one array keeps an extra one.

    Parameters
    ----------
    path : Path
        The main output, such as out.npy or out.tns.gz.
    name : str
        The extra array's, such as "lower".

    Returns
    -------
    Path
        Such as out.lower.npy or out.lower.tns.gz.
    """
    stem, dot, suffixes = path.name.rpartition(".")
    if f".{suffixes.lower()}" in COMPRESSORS and "." in stem:
        stem, inner = stem.rsplit(".", 1)
        suffixes = f"{inner}.{suffixes}"
    return path.with_name(f"{stem}{dot}{name}.{suffixes}")


def write_contents(contents: Contents, path: Path, kind: str) -> list[Path]:
    """Write a tensor with the writer of a format.

    Parameters
    ----------
    contents : Contents
        The values may be floats: the writer gives them the type of their file again.
    path : Path
    kind : str
        A key of `FORMATS`.

    Returns
    -------
    list of Path
        The files. A format of one array gives each of `contents.extras` a file of its own.
    """
    writer = FORMATS[kind].write
    assert writer is not None
    files = {path: contents}
    if not FORMATS[kind].holds_extras:
        for name, values in contents.extras.items():
            files[extra_path(path, name)] = replace(contents, values=values, extras={})
    for target, part in files.items():
        writer(part, target)
    return list(files)
