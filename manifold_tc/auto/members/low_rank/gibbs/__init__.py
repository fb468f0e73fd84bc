"""Bayesian CP by Gibbs sampling."""
