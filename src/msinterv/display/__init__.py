"""Plain tables and labels in; text, plots and the report out."""
