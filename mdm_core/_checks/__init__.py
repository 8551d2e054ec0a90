"""Tests of the assumptions behind an estimate, and the warnings that they raise."""
