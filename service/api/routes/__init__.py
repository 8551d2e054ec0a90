"""The routes, one module for each group."""

from service.api.routes import (
    estimates,
    gateways,
    health,
    influx,
    measurements,
    records,
    streams,
    templates,
)

# Paths are tried in this order, so the busiest come first.
_MODULES = (measurements, estimates, streams, gateways, templates, influx, records, health)
ROUTERS = [module.router for module in _MODULES]
