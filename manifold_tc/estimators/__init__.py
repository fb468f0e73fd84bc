"""Estimators in the style of scikit-learn, which they need."""
