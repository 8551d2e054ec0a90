"""The routes, one module for each group."""

from service.api.routes import estimates, gateways, health, measurements, records, streams

# Paths are tried in this order, so the busiest come first.
OPERATIONS = [
    operation
    for module in (measurements, estimates, streams, gateways, records, health)
    for operation in module.operations
]
