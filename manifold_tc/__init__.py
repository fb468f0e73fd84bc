"""Tensor completion and Riemannian optimization on tensor problems."""

import importlib
from typing import Any

from . import manifolds, metrics, plots
from .api import complete
from .checks import check_gradient, check_hessian
from .comparison import Comparison, compare
from .completion import Completion, load
from .io import read, write
from .io.cluster import from_dask
from .io.interop import from_pyttb, from_tensorly, to_pyttb, to_tensorly
from .methods.auto import Auto
from .methods.components import core_cp
from .methods.convex import AsMatrix, Latent, Overlapped
from .methods.cp import CP
from .methods.homp import HoMP
from .methods.kriging import Kriging
from .methods.nort import NORT
from .methods.trmm import TRMM
from .methods.tucker import Tucker
from .negatives import with_negatives
from .solvers.optimizers import minimize
from .solvers.status import Record, Solution, Status
from .tensors.cp import CPTensor
from .tensors.observations import Observations
from .tensors.tucker import TuckerTensor
from .tensors.unfoldings import UnfoldingSum
from .terms.graphs import chain_graph, neighbor_graph
from .terms.losses import Logistic, Loss, Poisson, Squared
from .terms.nonsmooth import CappedL1Loss, L1Loss, LogSumLoss
from .terms.penalties import LSP, MCP, SCAD, TNN, CappedL1, Nuclear, Penalty
from .terms.robust import L1L2, Cauchy, Fair, GeneralizedHuber, Huber

__version__ = "0.1.0"

__all__ = [
    "AsMatrix",
    "Auto",
    "CP",
    "CPTensor",
    "CappedL1",
    "CappedL1Loss",
    "Cauchy",
    "Comparison",
    "Completion",
    "Fair",
    "GeneralizedHuber",
    "HoMP",
    "Huber",
    "Kriging",
    "L1L2",
    "L1Loss",
    "LSP",
    "Latent",
    "LogSumLoss",
    "Logistic",
    "Loss",
    "MCP",
    "NORT",
    "Nuclear",
    "Observations",
    "Overlapped",
    "Penalty",
    "Poisson",
    "Record",
    "SCAD",
    "Solution",
    "Squared",
    "Status",
    "TNN",
    "TRMM",
    "Tucker",
    "TuckerTensor",
    "UnfoldingSum",
    "chain_graph",
    "check_gradient",
    "check_hessian",
    "compare",
    "complete",
    "core_cp",
    "from_dask",
    "from_pyttb",
    "from_tensorly",
    "load",
    "manifolds",
    "metrics",
    "minimize",
    "neighbor_graph",
    "plots",
    "read",
    "to_pyttb",
    "to_tensorly",
    "with_negatives",
    "write",
]

# These need scikit-learn, so they load on first use, and a star import leaves them out.
_ESTIMATORS = {
    "MultitaskRegressor": "multitask",
    "TensorClassifier": "inductive",
    "TensorImputer": "imputer",
    "TransductiveClassifier": "transductive",
}


def __getattr__(name: str) -> Any:
    if name not in _ESTIMATORS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.estimators.{_ESTIMATORS[name]}"), name)
