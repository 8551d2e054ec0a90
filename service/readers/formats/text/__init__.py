"""Text tables: bytes become `lines`, whose top gives the `layout` and whose rest the `rows`."""
