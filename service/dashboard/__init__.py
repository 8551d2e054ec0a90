"""The dashboard: one page and its assets, served as they are written."""

from service.dashboard.routes import router

__all__ = ["router"]
