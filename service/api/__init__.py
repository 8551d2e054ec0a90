"""The HTTP layer: `routes` answer requests, `schemas` describe them, `plumbing` serves all."""

from service.api.app import create_app

__all__ = ["create_app"]
