"""One reader for served traffic, whether it comes from a file, a request or a topic.

    files.py, messages.py   cut a source into messages or tables
    envelopes.py, otlp.py   take the records out of a message that wraps several
    raw.py                  holds a batch's cells by dotted path, in any format
    reader.py               decides what each record is, with the names of `names.py`
    rankings.py, cells.py   turn the cells into the columns of `model/traffic.py`

A message is always read alike, whatever batch it is in, because a worker that takes a partition
over reads it again. In a file, `survey.py` may settle for a whole column what one cell cannot show.
"""
