"""Estimates, descriptions and lists. Nothing here changes a stream."""
