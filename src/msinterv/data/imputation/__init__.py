"""Filling in missing baseline covariates, several times over."""
