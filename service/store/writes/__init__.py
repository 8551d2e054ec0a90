"""Changing a stream exactly once, whichever workers try at the same time."""
