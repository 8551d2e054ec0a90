"""Pydantic models of queries, bodies and replies, from which FastAPI writes OpenAPI."""
