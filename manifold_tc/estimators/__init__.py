"""Estimators in the style of scikit-learn, which they need."""

from .._optional import require

require("sklearn", "sklearn")
