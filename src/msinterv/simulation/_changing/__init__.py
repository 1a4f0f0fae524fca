"""Scenarios whose covariates change, whose treatment stops, or whose time comes in periods."""
