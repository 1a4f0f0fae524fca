"""The estimator for any course of treatment, on (start, stop] rows. See docs/method.md."""
