"""Nonlinear models, as the time-varying linear ones that an extended Kalman filter sees."""
