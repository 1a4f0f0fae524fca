"""Influence values regressed on baseline covariates: effects, predictions and rules."""
