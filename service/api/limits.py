"""The fixed limits of the HTTP layer. The others are settings, or the core's."""

MIB = 2**20

SPEC_BYTES = 4 * MIB
STATEMENT_BYTES = 4096  # of an InfluxQL statement
STREAMS_PER_REQUEST = 10_000
STREAMS_PER_SCRAPE = 10_000
WRITE_ROWS = 100_000
BODY_SILENCE_S = 30

JOB_S = 120
JOB_MEMORY_BYTES = 4096 * MIB

# These hold for each worker.
JOBS_RUNNING = 2
JOBS_WAITING = 16
FULL_BODIES_IN_FLIGHT = 8
