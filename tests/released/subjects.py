"""What is public: the exported names, the objects that they return, and the names of options."""

import dataclasses
import importlib
import warnings

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

import manifold_tc as mtc
from manifold_tc.cli import main

from .interface import capture_parser, describe_command, describe_instance, describe_name

ESTIMATORS = ("MultitaskRegressor", "TensorClassifier", "TensorImputer", "TransductiveClassifier")

_RNG = np.random.default_rng(0)
_FULL = np.einsum("ir,jr,kr->ijk", *(_RNG.random((size, 2)) for size in (12, 5, 4)))
_DATA = np.where(_RNG.random(_FULL.shape) < 0.8, _FULL, np.nan)
_TASKS = np.column_stack([np.arange(40) % 4, _RNG.random(40)]), _RNG.random(40)
_FIXED = {
    "auto": {},
    **{name: {"rank": 2, "reg": 0.1} for name in ("cp", "trmm", "tt", "tucker")},
    **{name: {"reg": 0.1} for name in ("kriging", "latent", "matrix", "nort", "overlapped")},
    "homp": {"rank": 2},
}

# Problems are private classes, so only what the manual says of them is promised.
_ANY_PROBLEM = ("initial_point", "point_from", "tensor")
_ANY_PROBLEM += ("cost", "smooth_cost", "gradient", "inner", "step")
_ANY_TENSOR = ("entries", "rank", "shape", "to_dense")
_RIEMANNIAN = (*_ANY_PROBLEM, "manifold", "riemannian_gradient", "riemannian_hessian")
_PROBLEMS = {
    **dict.fromkeys(("cp", "trmm", "tt", "tucker"), _RIEMANNIAN),
    **dict.fromkeys(("latent", "matrix", "overlapped"), (*_ANY_PROBLEM, "prox")),
    **dict.fromkeys(("homp", "kriging", "nort"), _ANY_PROBLEM),
}

# What the backend in docs/extending.md imports. Its hooks are guarded by running it.
_EXTENDING = {
    "methods.base": ("Fit", "Method"),
    "problems.base": ("Problem",),
    "solvers.driver": ("Step", "drive"),
    "terms.data": ("DataTerm",),
}
# Where the manual uses less than there is, only that much is promised.
_USED = {
    "<TRMM.problem()>.tensor": "(point)",
    "mtc.methods.base.Fit": "(method, tensor, objective, status, history=())",
    "mtc.solvers.driver.Step": "(point, cost, error=inf)",
    "mtc.solvers.driver.drive": "(problem, steps, control, *, tol, max_iterations)",
    "mtc.terms.data.DataTerm": None,
}


def _fit(method, **options):
    return mtc.complete(_DATA, method, max_iterations=2, **_FIXED.get(method, {}), **options)


def _regressor(**options):
    return mtc.MultitaskRegressor(task_columns=[0], rank=1, **options).fit(*_TASKS)


#: Each option that takes a name, as a call with that name. What a call returns is recorded too.
CHOICES = {
    "complete method": lambda name: type(_fit(name).method),
    "HoMP loss": lambda name: mtc.HoMP(loss=name),
    "NORT penalty": lambda name: type(_fit("nort", penalty=name).method.penalty),
    "CP optimizer": lambda name: mtc.CP(optimizer=name),
    "CP dtype": lambda name: mtc.CP(dtype=name),
    "HoMP update": lambda name: mtc.HoMP(update=name),
    "Latent weights": lambda name: mtc.Latent(weights=name),
    "Overlapped solver": lambda name: mtc.Overlapped(solver=name),
    "Overlapped weights": lambda name: mtc.Overlapped(weights=name),
    "TRMM optimizer": lambda name: mtc.TRMM(optimizer=name),
    "TT optimizer": lambda name: mtc.TT(optimizer=name),
    "TRMM dtype": lambda name: mtc.TRMM(dtype=name),
    "Tucker dtype": lambda name: mtc.Tucker(dtype=name),
    "Tucker hessian": lambda name: mtc.Tucker(hessian=name),
    "Tucker optimizer": lambda name: mtc.Tucker(optimizer=name),
    "minimize optimizer": lambda name: mtc.minimize(_own_problem(), name, max_iterations=1),
    "MultitaskRegressor unknown": lambda name: _regressor(reg=1.0, unknown=name),
    "MultitaskRegressor update": lambda name: _regressor(reg=1.0, update=name),
}


def describe_choice(option, name):
    """The line for one name of an option. It raises if the name is refused."""
    result = CHOICES[option](name)
    return f"= {result.__name__}" if isinstance(result, type) else ""


class _OwnLoss(mtc.Loss):
    def value(self, predicted, observed):
        return (predicted - observed) ** 2

    def derivative(self, predicted, observed):
        return 2 * (predicted - observed)


class _OwnPenalty(mtc.Penalty):
    def value(self, sigma):
        return sigma


def _own_problem():
    manifold = mtc.manifolds.Spectrahedron(4, 2)
    cost = pymanopt.function.autograd(manifold)(lambda u: ((u @ u.T) ** 4).sum())
    return pymanopt.Problem(manifold, cost)


def _exported():
    """Every public name, by its path."""
    names = {f"mtc.{name}": getattr(mtc, name) for name in (*mtc.__all__, *ESTIMATORS)}
    for module in ("manifolds", "metrics", "plots"):
        members = getattr(mtc, module)
        names |= {f"mtc.{module}.{name}": getattr(members, name) for name in members.__all__}
    return names | {"mtc.__version__": mtc.__version__, "mtc.cli.main": main}


def _instances(fits):
    """An object of every public class, and of every class that a public call returns."""
    obs, labels = mtc.Observations.from_dense(_DATA), np.arange(len(_DATA)) % 2
    comparison = mtc.compare(_DATA, [fits["cp"].method])
    tucker = mtc.manifolds.FixedRankTucker((4, 3), 2)
    spectrahedron = mtc.manifolds.Spectrahedron(4, 2)
    regressor = _regressor()
    objects = {
        "Completion": fits["cp"],
        "Observations": obs,
        "Record": fits["cp"].history[0],
        "Status": fits["cp"].status,
        "CPTensor": fits["cp"].tensor,
        "TuckerTensor": fits["tucker"].tensor,
        "TTTensor": fits["tt"].tensor,
        "Step": mtc.Step(0.0, 0.0),
        "UnfoldingSum": fits["trmm"].tensor,
        "UnfoldingSum.terms[0]": fits["trmm"].tensor.terms[0],
        "Comparison": comparison,
        "Comparison[0]": comparison[0],
        "check_gradient()": mtc.check_gradient(_own_problem()),
        "Solution": mtc.minimize(_own_problem(), max_iterations=1),
        "LinkScores": mtc.metrics.link_scores(fits["cp"], obs.indices[:3], modes=[0]),
        "FixedRankTucker": tucker,
        "FixedRankTT": mtc.manifolds.FixedRankTT((4, 3), 2),
        "Spectrahedron": spectrahedron,
        "Product": mtc.manifolds.Product([tucker, spectrahedron]),
        "Loss": _OwnLoss(),
        "Penalty": _OwnPenalty(),
        "MultitaskRegressor": regressor,
        "MultitaskRegressor.report_": regressor.report_,
        "MultitaskRegressor.report_.path[0]": regressor.report_.path[0],
        "TensorClassifier": mtc.TensorClassifier(reg=1.0, max_iter=5).fit(_FULL, labels),
        "TensorImputer": mtc.TensorImputer("cp", rank=2, reg=0.1).fit(_DATA),
        "TransductiveClassifier": mtc.TransductiveClassifier(
            reg=1.0, label_weight=1.0, max_iter=5
        ).fit(_DATA, labels),
    }
    objects |= {type(fit.method).__name__: fit.method for fit in fits.values()}
    for name in mtc.__all__:
        kind = getattr(mtc, name)
        if dataclasses.is_dataclass(kind) and issubclass(kind, mtc.Loss | mtc.Penalty):
            objects[name] = kind()
    return objects


def _bases(path, value, exported):
    """The public classes, ours and other libraries', that `isinstance` finds."""
    table = {}
    for base in type(value).__mro__:
        library = base.__module__.partition(".")[0]
        direct = any(
            base in kind.__bases__ and kind.__module__.startswith("manifold_tc")
            for kind in type(value).__mro__
        )
        if base in exported or base is Manifold or (library == "sklearn" and direct):
            table[f"isinstance({path}, {base.__name__})"] = ""
    return table


def _only(table, path, members):
    return {name: text for name, text in table.items() if name[len(path) + 1 :] in members}


def describe_package(promised_only=False):
    """The table of the installed package: all that it has, or only what it would promise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these fits are cut short
        fits = {name: _fit(name) for name in _FIXED}
        instances = _instances(fits)
    exported, table = _exported(), {}
    classes = [value for value in exported.values() if isinstance(value, type)]
    for path, value in exported.items():
        table |= describe_name(path, value)
    for name, value in instances.items():
        table |= _bases(f"<{name}>", value, classes)
        table |= describe_instance(f"<{name}>", value, inherited=not promised_only)

    obs = mtc.Observations.from_dense(_DATA)
    for name, members in _PROBLEMS.items():
        method = fits[name].method
        path, problem = f"<{type(method).__name__}.problem()>", method.problem(obs)
        table |= _only(describe_instance(path, problem), path, members)
        if isinstance(problem, pymanopt.Problem):
            table[f"isinstance({path}, pymanopt.Problem)"] = ""
    for name in ("auto", "kriging"):  # their tensors' classes are private, and vary
        path = f"<complete({name!r}).tensor>"
        table |= _only(describe_instance(path, fits[name].tensor), path, _ANY_TENSOR)

    for module, names in _EXTENDING.items():
        for name in names:
            value = getattr(importlib.import_module(f"manifold_tc.{module}"), name)
            table |= describe_name(f"mtc.{module}.{name}", value)
    term = importlib.import_module("manifold_tc.terms.data").DataTerm.sampled(obs, mtc.Squared())
    table |= _only(describe_instance("<DataTerm>", term), "<DataTerm>", ("cost", "derivative"))
    composite = describe_instance("<composite()>", mtc.composite((3, 2), lambda w: (w**2).sum()))
    table |= _only(composite, "<composite()>", (*_ANY_PROBLEM, "prox"))
    if promised_only:
        table = {name: text for name, text in (table | _USED).items() if text is not None}
    return table | describe_command("manifold-tc", capture_parser(main))
