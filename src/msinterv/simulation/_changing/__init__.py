"""Scenarios whose covariates or treatment change, or whose time comes in periods."""
