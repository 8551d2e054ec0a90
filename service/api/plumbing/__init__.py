"""What every route relies on: access, bodies, errors, and work off the event loop."""
