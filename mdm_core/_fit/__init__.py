"""Whole records, which can be read more than once."""
