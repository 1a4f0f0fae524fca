"""The ways to write subjects' paths in a table."""
