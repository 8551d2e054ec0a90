"""The routes, one module for each group."""

from service.api.routes import (
    estimates,
    fleet,
    gateways,
    health,
    influx,
    measurements,
    options,
    records,
    streams,
    templates,
)

# Paths are tried in this order, so the busier come first.
_MODULES = (
    estimates,
    measurements,
    streams,
    fleet,
    gateways,
    templates,
    influx,
    records,
    options,
    health,
)
ROUTERS = [module.router for module in _MODULES]
