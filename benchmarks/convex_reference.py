"""The convex objectives written out for CVXPY and in plain NumPy, as an independent reference."""

import functools

import numpy as np

import manifold_tc as mtc
from manifold_tc.backends.convex.method import AsMatrix, Latent, Overlapped


def unfolded(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def nuclear(matrix):
    return np.linalg.svd(matrix, compute_uv=False).sum()


def overlapped_norm(array, weights):
    return sum(weight * nuclear(unfolded(array, mode)) for mode, weight in enumerate(weights))


def mode_weights(method, shape):
    if isinstance(method, AsMatrix):
        return np.eye(len(shape))[method.mode]
    if method.weights == "scaled":
        return 1 / np.sqrt(shape)
    return method.weights or np.ones(len(shape))


@functools.cache
def _cvxpy():
    import cvxpy

    return cvxpy


def _unfolding(vector, shape, mode):
    """Of a CVXPY vector that holds a tensor in C order."""
    places = unfolded(np.arange(vector.size).reshape(shape), mode)
    return _cvxpy().reshape(vector[places.ravel()], places.shape, order="C")


def _norms(vector, shape, weights):
    pairs = [(mode, weight) for mode, weight in enumerate(weights) if weight]
    return sum(w * _cvxpy().normNuc(_unfolding(vector, shape, mode)) for mode, w in pairs)


def _logistic(scores, labels):
    cp, (rows, tasks) = _cvxpy(), np.nonzero(~np.isnan(labels))
    odds = scores[rows, tasks] + cp.Variable(labels.shape[1])[tasks]
    return cp.sum(cp.logistic(-cp.multiply(labels[rows, tasks], odds)))


def _minimum(objective, constraints=(), **options):
    problem = _cvxpy().Problem(_cvxpy().Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", **options)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value


def completion_optimum(method, obs):
    cp, weights = _cvxpy(), mode_weights(method, obs.shape)
    rows = np.diag(weights) if isinstance(method, Latent) else [weights]
    parts = [cp.Variable(int(np.prod(obs.shape))) for _ in rows]
    norm = sum(_norms(part, obs.shape, row) for part, row in zip(parts, rows, strict=True))
    residual = sum(parts)[np.ravel_multi_index(obs.indices.T, obs.shape)] - obs.values
    trust = np.ones(len(obs)) if obs.weights is None else obs.weights
    if method.reg == 0:
        return _minimum(norm, [residual[trust > 0] == 0])
    return _minimum(0.5 * trust @ cp.square(residual) + method.reg * norm)


def composite_optimum(shape, smooth, reg, structure="overlapped", weights=None, constraint=None):
    """The optimum and the flat solution, for a CVXPY function `smooth` of the flat tensor."""
    weights = np.ones(len(shape)) if weights is None else weights
    rows = np.diag(weights) if structure == "latent" else [weights]
    parts = [_cvxpy().Variable(int(np.prod(shape))) for _ in rows]
    norm = sum(_norms(part, shape, row) for part, row in zip(parts, rows, strict=True))
    flat = sum(parts)
    equations = [constraint[0] @ flat == constraint[1]] if constraint else []
    accuracy = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
    return _minimum(smooth(flat) + reg * norm, equations, **accuracy), flat.value


def inductive_optimum(X, labels, reg, weights):
    shape = (labels.shape[1], *X.shape[1:])
    coef = _cvxpy().Variable(int(np.prod(shape)))
    scores = unfolded(X, 0) @ _unfolding(coef, shape, 0).T
    return _minimum(_logistic(scores, labels) + reg * _norms(coef, shape, weights))


def transductive_optimum(X, labels, reg, weights, label_weight, label_scale):
    cp, known = _cvxpy(), ~np.isnan(X)
    features, scores = cp.Variable(X.size), cp.Variable(labels.shape)
    joint = cp.normNuc(cp.hstack([_unfolding(features, X.shape, 0), label_scale * scores]))
    return _minimum(
        0.5 * cp.sum_squares(features[known.ravel()] - X[known])
        + label_weight * _logistic(scores, labels)
        + reg * (weights[0] * joint + _norms(features, X.shape, (0, *weights[1:])))
    )


def cases():
    """For each objective on a tiny problem: a name, our value, our gap, and CVXPY's optimum."""
    rng = np.random.default_rng(0)
    full = rng.normal(size=(8, 3, 3))
    gappy = np.where(rng.random(full.shape) < 0.7, full, np.nan)
    obs = mtc.Observations.from_dense(gappy)
    for reg in (0, 0.4):
        solvers = [Overlapped(reg, solver=solver) for solver in ("admm", "douglas_rachford")]
        for method in (AsMatrix(1, reg), *solvers, Latent(reg), Latent(reg, "scaled")):
            fit = mtc.complete(obs, method)
            yield repr(method), fit.objective, fit.gap, completion_optimum(method, obs)
    labels = np.where(rng.random((8, 2)) < 0.8, rng.choice([-1, 1], size=(8, 2)), np.nan)
    labels[:2] = [[1, -1], [-1, 1]]
    model = mtc.TensorClassifier(0.4).fit(full, labels)
    yield repr(model), model.objective_, model.gap_, inductive_optimum(full, labels, 0.4, (1, 1, 1))
    model = mtc.TransductiveClassifier(0.4, label_weight=2).fit(gappy, labels)
    best = transductive_optimum(gappy, labels, 0.4, (1, 1, 1), 2, 1)
    yield repr(model), model.objective_, model.gap_, best
