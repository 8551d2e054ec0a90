"""Typed columns, as analysis tools save them."""
