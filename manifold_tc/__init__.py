"""Tensor completion and Riemannian optimization on tensor problems.

Each public name is imported when it is first used. So importing the package is quick, although
SciPy is slow to load, and pymanopt loads JAX and PyTorch wherever they are installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import manifolds, metrics, plots
    from .api import complete
    from .auto.method import Auto
    from .backends.convex.method import AsMatrix, Latent, Overlapped
    from .backends.cp.method import CP
    from .backends.homp.method import HoMP
    from .backends.kriging.method import Kriging
    from .backends.nort.method import NORT
    from .backends.trmm.method import TRMM
    from .backends.tt.method import TT
    from .backends.tucker.method import Tucker
    from .comparison import Comparison, compare
    from .completion import Completion, load
    from .data.messages import DataWarning, FitWarning
    from .data.observations import Observations
    from .decompositions.api import decompose
    from .draws.pooling import pool
    from .estimators.imputer import TensorImputer as TensorImputer
    from .estimators.inductive import TensorClassifier as TensorClassifier
    from .estimators.multitask import MultitaskRegressor as MultitaskRegressor
    from .estimators.transductive import TransductiveClassifier as TransductiveClassifier
    from .io.cluster import from_dask
    from .io.interop import from_pyttb, from_tensorly, to_pyttb, to_tensorly
    from .io.reading import read
    from .io.writing import write
    from .links.negatives import with_negatives
    from .methods.base import Method
    from .problems.base import Problem
    from .problems.checks import check_gradient, check_hessian
    from .problems.constrained import constrained
    from .problems.custom import composite
    from .problems.stochastic import stochastic
    from .problems.sums import term
    from .solvers.driver import Step
    from .solvers.minimize import minimize
    from .solvers.status import Record, Solution, Status
    from .tensors.components import core_cp
    from .tensors.cp import CPTensor
    from .tensors.tt import TTTensor
    from .tensors.tt_operator import TTOperator
    from .tensors.tucker import TuckerTensor
    from .tensors.unfoldings import UnfoldingSum
    from .terms.graphs import chain_graph, neighbor_graph
    from .terms.losses import Logistic, Loss, Poisson, Squared
    from .terms.nonsmooth import CappedL1Loss, L1Loss, LogSumLoss
    from .terms.penalties import LSP, MCP, SCAD, TNN, CappedL1, Nuclear, Penalty
    from .terms.robust import L1L2, Cauchy, Fair, GeneralizedHuber, Huber

__version__ = "0.3.0"

# The estimators are public too. They stay out of this list only so that a star import works
# without scikit-learn.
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
    "DataWarning",
    "Fair",
    "FitWarning",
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
    "Method",
    "NORT",
    "Nuclear",
    "Observations",
    "Overlapped",
    "Penalty",
    "Poisson",
    "Problem",
    "Record",
    "SCAD",
    "Solution",
    "Squared",
    "Status",
    "Step",
    "TNN",
    "TRMM",
    "TT",
    "TTOperator",
    "TTTensor",
    "Tucker",
    "TuckerTensor",
    "UnfoldingSum",
    "chain_graph",
    "check_gradient",
    "check_hessian",
    "compare",
    "complete",
    "composite",
    "constrained",
    "core_cp",
    "decompose",
    "from_dask",
    "from_pyttb",
    "from_tensorly",
    "load",
    "manifolds",
    "metrics",
    "minimize",
    "neighbor_graph",
    "plots",
    "pool",
    "read",
    "stochastic",
    "term",
    "to_pyttb",
    "to_tensorly",
    "with_negatives",
    "write",
]

_SUBMODULES = ("manifolds", "metrics", "plots")
_NAMES_BY_MODULE = {
    "api": ["complete"],
    "auto.method": ["Auto"],
    "backends.convex.method": ["AsMatrix", "Latent", "Overlapped"],
    "backends.cp.method": ["CP"],
    "backends.homp.method": ["HoMP"],
    "backends.kriging.method": ["Kriging"],
    "backends.nort.method": ["NORT"],
    "backends.trmm.method": ["TRMM"],
    "backends.tt.method": ["TT"],
    "backends.tucker.method": ["Tucker"],
    "comparison": ["Comparison", "compare"],
    "completion": ["Completion", "load"],
    "data.messages": ["DataWarning", "FitWarning"],
    "data.observations": ["Observations"],
    "decompositions.api": ["decompose"],
    "draws.pooling": ["pool"],
    "estimators.imputer": ["TensorImputer"],
    "estimators.inductive": ["TensorClassifier"],
    "estimators.multitask": ["MultitaskRegressor"],
    "estimators.transductive": ["TransductiveClassifier"],
    "io.cluster": ["from_dask"],
    "io.interop": ["from_pyttb", "from_tensorly", "to_pyttb", "to_tensorly"],
    "io.reading": ["read"],
    "io.writing": ["write"],
    "links.negatives": ["with_negatives"],
    "methods.base": ["Method"],
    "problems.base": ["Problem"],
    "problems.checks": ["check_gradient", "check_hessian"],
    "problems.constrained": ["constrained"],
    "problems.custom": ["composite"],
    "problems.stochastic": ["stochastic"],
    "problems.sums": ["term"],
    "solvers.driver": ["Step"],
    "solvers.minimize": ["minimize"],
    "solvers.status": ["Record", "Solution", "Status"],
    "tensors.components": ["core_cp"],
    "tensors.cp": ["CPTensor"],
    "tensors.tt": ["TTTensor"],
    "tensors.tt_operator": ["TTOperator"],
    "tensors.tucker": ["TuckerTensor"],
    "tensors.unfoldings": ["UnfoldingSum"],
    "terms.graphs": ["chain_graph", "neighbor_graph"],
    "terms.losses": ["Logistic", "Loss", "Poisson", "Squared"],
    "terms.nonsmooth": ["CappedL1Loss", "L1Loss", "LogSumLoss"],
    "terms.penalties": ["LSP", "MCP", "SCAD", "TNN", "CappedL1", "Nuclear", "Penalty"],
    "terms.robust": ["L1L2", "Cauchy", "Fair", "GeneralizedHuber", "Huber"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}


def _load(name: str) -> Any:
    """Import a public name on its first use."""
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    globals()[name] = value  # later uses do not come here
    return value


if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
