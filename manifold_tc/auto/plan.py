"""The members that the automatic method tries, in their order.

The cheap and general ones come first, and what they show decides whether the later ones suit. Only
sizes and held-out errors decide, never a clock, unless the caller has set a time limit.
"""

from __future__ import annotations

from .members.fields.kriging import (
    FOLDED_KRIGING,
    KrigedResiduals,
    Kriging,
    KrigingOfRoots,
    KrigingWithoutLevels,
    LearntKriging,
    SmoothKriging,
)
from .members.fields.local_kriging import LocalKriging
from .members.fields.markov import MarkovAnomalies, MarkovField, OtherBend, SteeredField
from .members.fields.places import PlaceKriging
from .members.first_blend import FirstBlend
from .members.folded import Folded
from .members.low_rank.bayesian_cp import BayesianCP, HigherRank, TrialRun
from .members.low_rank.decompositions import (
    ExactTucker,
    LogisticCP,
    PoissonCP,
    SearchedCP,
    SearchedTucker,
    TensorTrain,
)
from .members.low_rank.matrix_factors import ExactFactors, MatrixFactors
from .members.low_rank.variants import ProbitCP, SquareRootCP, UnevenNoiseCP
from .members.series.autoregression import Autoregression, SeasonalAutoregression
from .members.series.boosted import BoostedGaps
from .members.series.companions import Companions
from .members.series.interpolation import Interpolation, Spline
from .members.series.logarithms import OnLogarithms
from .members.series.oscillation import Oscillation
from .members.series.seasonal import DriftingSeason, SeasonalInterpolation, SeasonalMean
from .members.tables.boosting import Boosting
from .members.tables.discriminant import Discriminant
from .members.tables.donors import Donors
from .members.tables.forest import Forests
from .members.tables.matches import Matches
from .members.tables.mirror import Mirror
from .members.tables.neighbors import Neighbors
from .members.tables.partners import PartnerForests
from .members.tables.regression import ColumnRegression
from .members.tables.relevance import SparseRegression
from .members.warped import Warped
from .protocol import Member

#: After simple means, the members that are tried before the search for outliers, and again
#: without the suspects.
SCREENING: list[Member] = [
    # Plain models of tables.
    ColumnRegression(),
    Warped(ColumnRegression(), "each"),
    # Plain models of series.
    Interpolation(),
    Spline(),
    SeasonalMean(),
    SeasonalInterpolation(),
    DriftingSeason(),
    # Low rank.
    MatrixFactors(),
    ExactFactors(),
    TensorTrain(),
    TrialRun(),
    BayesianCP(),
    ExactTucker(),
]

#: The other members.
PLAN: list[Member] = [
    # Searches for a rank.
    SearchedCP(),
    LogisticCP(),
    PoissonCP(),
    SearchedTucker(),
    # Series.
    Warped(SeasonalInterpolation(), "logarithms", reach=2.0),
    SeasonalAutoregression(),
    Autoregression(),
    Companions(),
    Oscillation(),
    BoostedGaps(),
    OnLogarithms(BoostedGaps()),
    # Fields.
    LocalKriging(),
    OnLogarithms(FOLDED_KRIGING),
    FOLDED_KRIGING,
    MarkovField(),
    MarkovAnomalies(),
    SmoothKriging(),
    LearntKriging(),
    KrigingWithoutLevels(),
    KrigingOfRoots(Folded(Kriging(power=0.5, folded=True))),
    KrigingOfRoots(LearntKriging(power=0.5)),
    SteeredField(),
    OtherBend(),
    # Variants of low rank.
    BayesianCP(late=True),
    HigherRank(),
    ExactTucker(late=True),
    ProbitCP(),
    SquareRootCP(),
    UnevenNoiseCP(),
    KrigedResiduals(),
    # Tables.
    Forests(),
    SparseRegression(),
    Discriminant(),
    Boosting(),
    FirstBlend(),
    # Those that start from the blend of all the above.
    Mirror(),
    PlaceKriging(),
    PlaceKriging(choice=1),
    Donors(),
    PartnerForests(),
    Neighbors(),
    Matches(),
]
