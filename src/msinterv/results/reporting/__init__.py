"""Gathering what a report says of a result, one part to a file."""
