"""The routes, one module for each group."""

from service.api.routes import estimates, gateways, health, measurements, records, streams

# Paths are tried in this order, so the busiest come first.
ROUTERS = [
    module.router for module in (measurements, estimates, streams, gateways, records, health)
]
