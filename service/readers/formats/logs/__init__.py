"""What robots, autopilots and GNSS receivers record."""
