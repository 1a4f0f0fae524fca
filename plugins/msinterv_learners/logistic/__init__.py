"""Pooled logistic regression, fitted with the Cox model's design and solver."""
