"""The product's own Kalman filter and smoother, run over a whole record."""
