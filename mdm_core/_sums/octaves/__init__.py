"""Octave sums: how much one channel varies at each time scale, kept in one pass."""
