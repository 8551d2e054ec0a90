"""Keeping a running Kalman filter's Q and R in step with a stream."""
