"""The HTTP layer. A request passes `gate`, then `routing`, then a handler under `routes`."""

from service.api.app import create_app

__all__ = ["create_app"]
