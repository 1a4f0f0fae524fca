"""The time grid, cross-fitting, the value recursion and influence values."""
