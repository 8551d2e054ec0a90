"""From a spec and its samples to steps: the model at each sample, linear in α."""
