"""How large an input may be. Each limit is far above a national registry's cohort."""

FILE_BYTES = 20 * 2**30
"""The size of a file, and of what a compressed one unpacks to."""

WORKBOOK_BYTES = 4 * 2**30
"""What an xlsx file unpacks to. Its cells take far more memory than those of other formats."""

FILE_COLUMNS = 20_000

COVARIATE_COLUMNS = 5_000
"""Numeric covariates, plus the levels of the categorical ones."""

LEVELS = 2_000
"""The levels of one categorical covariate."""

CAUSES = 50
