"""The mathematics of docs/method.md, and nothing else."""
