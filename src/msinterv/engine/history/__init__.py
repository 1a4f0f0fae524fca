"""The mathematics of docs/time-varying.md: covariates that change, and rules that read them."""
