"""Sizes past which input is refused. Each is set well above real use."""

MAX_DIMENSION = 65_536
MAX_NEIGHBORS = 100_000  # K*
MAX_MESSAGE_BYTES = 8 * 2**20  # one query or document as JSON
MAX_BODY_BYTES = 64 * 2**20
MAX_BODY_RECORDS = 100_000
MAX_NESTING = 64
# Squares of such numbers, summed over every dimension, still fit float32.
MAX_MAGNITUDE = 1e15
MAX_BUDGET = 10**15

EARLIEST_TIME = 631_152_000.0  # 1990-01-01T00:00:00Z
MAX_SECONDS_AHEAD = 366 * 86_400.0
