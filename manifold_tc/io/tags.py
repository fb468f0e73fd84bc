"""The classes that a file may hold, and the tag under which it names each.

The tags are the file format, and never change. The classes are free to: after renaming or moving
one, change only the right side of its line. A file can name nothing that is not listed here, so
loading one runs no other code. A class is imported when a file first names it.
"""

from __future__ import annotations

import importlib

_PACKAGE = __name__.partition(".")[0]

#: For each tag, the place of its dataclass within the package.
PLACES = {
    "Axes": "data.axes.Axes",
    "Storage": "data.axes.Storage",
    "Category": "data.knowledge.Category",
    "Features": "data.knowledge.Features",
    "Indicators": "data.knowledge.Indicators",
    "Knowledge": "data.knowledge.Knowledge",
    "Blend": "tensors.blend.Blend",
    "Mapped": "tensors.blend.Mapped",
    "Reordered": "tensors.blend.Reordered",
    "CPTensor": "tensors.cp.CPTensor",
    "DenseTensor": "tensors.factored.DenseTensor",
    "TTTensor": "tensors.tt.TTTensor",
    "TuckerTensor": "tensors.tucker.TuckerTensor",
    "Unfolding": "tensors.unfoldings.Unfolding",
    "UnfoldingSum": "tensors.unfoldings.UnfoldingSum",
    "Graph": "terms.graphs.Graph",
    "Logistic": "terms.losses.Logistic",
    "Poisson": "terms.losses.Poisson",
    "Squared": "terms.losses.Squared",
    "CappedL1Loss": "terms.nonsmooth.CappedL1Loss",
    "L1Loss": "terms.nonsmooth.L1Loss",
    "LogSumLoss": "terms.nonsmooth.LogSumLoss",
    "Smoothed": "terms.nonsmooth.Smoothed",
    "CappedL1": "terms.penalties.CappedL1",
    "LSP": "terms.penalties.LSP",
    "MCP": "terms.penalties.MCP",
    "Nuclear": "terms.penalties.Nuclear",
    "SCAD": "terms.penalties.SCAD",
    "TNN": "terms.penalties.TNN",
    "Cauchy": "terms.robust.Cauchy",
    "Fair": "terms.robust.Fair",
    "GeneralizedHuber": "terms.robust.GeneralizedHuber",
    "Huber": "terms.robust.Huber",
    "L1L2": "terms.robust.L1L2",
    "RobustLoss": "terms.robust.RobustLoss",
    "Record": "solvers.status.Record",
    "Fit": "methods.base.Fit",
    "Given": "methods.base.Given",
    "Method": "methods.base.Method",
    "FoldIn": "methods.new_slices.fold_in.FoldIn",
    "ErrorScales": "methods.new_slices.intervals.ErrorScales",
    "FibreTerm": "tensors.slices.FibreTerm",
    "KrigedSlices": "backends.kriging.new_slices.KrigedSlices",
    "SqueezedForm": "io.lines.SqueezedForm",
    "Candidate": "methods.report.Candidate",
    "Report": "methods.report.Report",
    "AsMatrix": "backends.convex.method.AsMatrix",
    "Latent": "backends.convex.method.Latent",
    "Overlapped": "backends.convex.method.Overlapped",
    "Linked": "backends.cp.guess.LinkScaleSquared",
    "CP": "backends.cp.method.CP",
    "HoMP": "backends.homp.method.HoMP",
    "Covariance": "backends.kriging.covariance.Covariance",
    "Kriging": "backends.kriging.method.Kriging",
    "NORT": "backends.nort.method.NORT",
    "TRMM": "backends.trmm.method.TRMM",
    "TT": "backends.tt.method.TT",
    "Tucker": "backends.tucker.method.Tucker",
    "_LogCounts": "backends.tucker.start._LogCounts",
    "MeanOfDraws": "auto.gibbs.chain.MeanOfDraws",
    "Calibration": "auto.intervals.Calibration",
    "Auto": "auto.method.Auto",
    "AutoReport": "auto.report.AutoReport",
    "Share": "auto.report.Share",
    "Spread": "auto.spread.Spread",
    "Units": "auto.units.Units",
    "Censored": "knowledge.censoring.Censored",
    "Decoded": "knowledge.decoded.Decoded",
    "DecodedCalibration": "knowledge.decoded.DecodedCalibration",
    "Angle": "knowledge.encoding.Angle",
    "Coding": "knowledge.encoding.Coding",
    "Encoding": "knowledge.encoding.Encoding",
    "Limits": "knowledge.limits.Limits",
    "DaskForm": "io.cluster.DaskForm",
    "Described": "io_base.exact.Described",
    "ArrayForm": "io_base.forms.ArrayForm",
    "SparseForm": "io_base.forms.SparseForm",
    "ColumnRole": "tables.schema.ColumnRole",
    "Schema": "tables.schema.Schema",
    "TableForm": "tables.frames.form.TableForm",
    "FrameForm": "tables.frames.labelled.FrameForm",
    "SeriesForm": "tables.frames.labelled.SeriesForm",
    "StoredIndex": "tables.frames.labelled.StoredIndex",
    "StoredLevels": "tables.frames.labelled.StoredLevels",
    "DataArrayForm": "io.xarrays.DataArrayForm",
    "DatasetForm": "io.xarrays.DatasetForm",
}
_TAGS = {f"{_PACKAGE}.{place}": tag for tag, place in PLACES.items()}


def tag_of(kind: type) -> str | None:
    """Give the tag of exactly this class, or None if no file can hold it, as for a user's own."""
    return _TAGS.get(f"{kind.__module__}.{kind.__qualname__}")


def class_of(tag: str) -> type:
    """Give the class that a tag stands for. An unknown tag raises `KeyError`."""
    module, _, name = PLACES[tag].rpartition(".")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)
