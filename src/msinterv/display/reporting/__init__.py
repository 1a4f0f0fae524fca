"""A report as blocks of text, tables and figures, and those blocks as HTML or Word."""
