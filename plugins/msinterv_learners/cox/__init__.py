"""The Cox learner and its solver."""
