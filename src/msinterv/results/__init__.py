"""Tables, contrasts, bands, diagnostics, plots and the report."""
