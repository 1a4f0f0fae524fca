"""From a table of covariates, and perhaps a formula, to a design matrix.

`parsing` splits a formula into terms, which are products of factors such as `bs(age, df=4)`.
`factors` evaluates those, and `matrix` turns them into columns. `for_hazards` and `for_regressions`
choose how categories and splines are coded. Without a formula, formulaic is never imported.
"""
