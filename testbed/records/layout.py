"""The names in a record's folder."""

FORMAT = "ris-testbed record"
VERSION = 2
PLAIN_VERSION = 1  # a relay's record with every cycle's channels needs nothing newer
HEADER = "run.json"
LINES = "cycles.jsonl"
COMPRESSED_LINES = "cycles.jsonl.gz"
CHANNELS = "channels.h5"
IQ = "iq"
REPORT = "report.html"
