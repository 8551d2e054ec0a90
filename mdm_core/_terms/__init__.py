"""From octave sums to the noise terms that explain them. Time is in samples until `results`."""
