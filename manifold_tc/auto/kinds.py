"""Which member is which. Decisions go by a member's kind; its label is only for display."""

from __future__ import annotations

from enum import Enum, auto


class Kind(Enum):
    """A model that the automatic method can try. It keeps at most one member of each kind."""

    MEANS = auto()
    INTERPOLATION = auto()
    SPLINE = auto()
    SEASONAL_MEAN = auto()
    SEASONAL_INTERPOLATION = auto()
    DRIFTING_SEASON = auto()
    REGRESSION = auto()
    WARPED_REGRESSION = auto()
    FOREST = auto()
    PARTNERS = auto()
    AUTOREGRESSION = auto()
    SEASONAL_AUTOREGRESSION = auto()
    MARKOV = auto()
    MARKOV_ANOMALIES = auto()
    STEERED_MARKOV = auto()
    SUPPLE_MARKOV = auto()
    FACTORS = auto()
    EXACT_FACTORS = auto()
    FOLDED_KRIGING = auto()
    BAYESIAN_CP = auto()
    ROBUST = auto()
    PROBIT = auto()
    SQUARE_ROOTS = auto()
    UNEVEN_NOISE = auto()
    TUCKER = auto()
    TT = auto()
    CP = auto()
    LOGISTIC_CP = auto()
    POISSON_CP = auto()
    SMOOTH_KRIGING = auto()
    LEARNT_KRIGING = auto()
    RELATIVE_SMOOTH_KRIGING = auto()
    RELATIVE_LEARNT_KRIGING = auto()
    KRIGED_RESIDUALS = auto()
    NEIGHBORS = auto()
    LAGGED_NEIGHBORS = auto()
    MATCHES = auto()


#: What a user could do by hand. The printed error stands beside the best of these.
PLAIN = (Kind.MEANS, Kind.INTERPOLATION, Kind.SEASONAL_MEAN, Kind.REGRESSION)

#: The kinds that are Gibbs chains, each with the number that sets its random stream apart.
#: The numbers are arbitrary, but changing one changes what a seed gives.
STREAMS = {
    Kind.BAYESIAN_CP: 439346406,
    Kind.ROBUST: 270571232,
    Kind.PROBIT: 1893044363,
    Kind.SQUARE_ROOTS: 2848415044,
    Kind.UNEVEN_NOISE: 671561614,
}

LABELS = {
    Kind.MEANS: "simple means",
    Kind.INTERPOLATION: "interpolation",
    Kind.SPLINE: "smoothing spline",
    Kind.SEASONAL_MEAN: "seasonal mean",
    Kind.SEASONAL_INTERPOLATION: "seasonal interpolation",
    Kind.DRIFTING_SEASON: "seasonal mean of drifting level and size",
    Kind.REGRESSION: "column regression",
    Kind.WARPED_REGRESSION: "column regression of warped values",
    Kind.FOREST: "forests",
    Kind.PARTNERS: "forests of similar columns",
    Kind.AUTOREGRESSION: "autoregression",
    Kind.SEASONAL_AUTOREGRESSION: "seasonal autoregression",
    Kind.MARKOV: "Markov field",
    Kind.MARKOV_ANOMALIES: "Markov field of anomalies",
    Kind.STEERED_MARKOV: "Markov field along edges",
    Kind.SUPPLE_MARKOV: "supple Markov field along edges",
    Kind.FACTORS: "Bayesian matrix factors",
    Kind.EXACT_FACTORS: "least-squares matrix factors",
    Kind.FOLDED_KRIGING: "kriging of folded time",
    Kind.BAYESIAN_CP: "Bayesian CP",
    Kind.ROBUST: "robust Bayesian CP",
    Kind.PROBIT: "Bayesian CP of probabilities",
    Kind.SQUARE_ROOTS: "Bayesian CP of square roots",
    Kind.UNEVEN_NOISE: "Bayesian CP with uneven noise",
    Kind.TUCKER: "Tucker",
    Kind.TT: "tensor train",
    Kind.CP: "CP",
    Kind.LOGISTIC_CP: "logistic CP",
    Kind.POISSON_CP: "Poisson CP",
    Kind.SMOOTH_KRIGING: "kriging with smooth kernels",
    Kind.LEARNT_KRIGING: "kriging with learnt covariances",
    Kind.RELATIVE_SMOOTH_KRIGING: "relative kriging with smooth kernels",
    Kind.RELATIVE_LEARNT_KRIGING: "relative kriging with learnt covariances",
    Kind.KRIGED_RESIDUALS: "Bayesian CP with kriged residuals",
    Kind.NEIGHBORS: "nearest neighbours",
    Kind.LAGGED_NEIGHBORS: "nearest neighbours over three steps",
    Kind.MATCHES: "matching rows",
}
