"""The bundled regressors, for the value regressions of an analysis with changing covariates."""
