"""Running statistics beside the estimate, from which the model itself is checked."""
