"""Sizes past which input is refused. Each is set well above real use."""

MAX_DIMENSION = 65_536
MAX_NEIGHBORS = 100_000  # K*
MAX_MESSAGE_BYTES = 8 * 2**20  # one query or document as JSON
MAX_BODY_BYTES = 64 * 2**20
MAX_BODY_RECORDS = 100_000
MAX_NESTING = 64
MAX_RELEVANT = 100_000  # ids in one query
MAX_BODY_RELEVANT = 2_000_000  # ids in all the queries of one body
MAX_DENSE_BYTES = 2 * 2**30  # a sparse matrix, once it is made dense
MAX_COLUMNS = 100_000
MAX_HEADER_BYTES = 2 * 2**20  # a table's header, or a compressed file's
MAX_BLANK_BYTES = 2 * 2**20  # long stretches of empty lines before a file's last record, in all
MAX_RUN_BYTES = 64 * 2**20  # reading stops at a line this long, or so many empty lines at the end
# Squares of such numbers, summed over every dimension, still fit float32.
MAX_MAGNITUDE = 1e15
MAX_BUDGET = 10**15

EARLIEST_TIME = 631_152_000.0  # 1990-01-01T00:00:00Z
MAX_SECONDS_AHEAD = 366 * 86_400.0
