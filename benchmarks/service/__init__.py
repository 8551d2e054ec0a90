"""The service's speed and memory on loopback, against a bare route in the same run."""
