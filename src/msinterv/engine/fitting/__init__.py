"""Folds, and the working models that are fitted on them."""
