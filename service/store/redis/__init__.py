"""Talking to Redis, and running the embedded server. Nothing here knows what a stream is."""
