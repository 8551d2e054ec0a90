"""The efficient method with an unbounded window: a Kalman filter split by parameter."""
