"""The plain filter: a Kalman filter with the declared states, no others, and no gate."""
