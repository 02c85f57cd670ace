"""One reader for served traffic, whether it comes from a file, a request or a topic.

From a source to cells:

    files.py, messages.py, trec.py   cut a source into messages or tables
    envelopes.py, otlp.py            take the records out of a message that wraps several
    raw.py                           holds a batch's cells by dotted path, in any format

From cells to the columns of `model/traffic.py`, in the steps of `reader.py`:

    fields.py, names.py              find each field's cells, by flag or by usual name
    cells.py, lists.py               convert cells to ids, times, numbers and lists
    grades.py                        actions, grades and votes
    queries.py, subjects.py          rankings and pages; the query and documents that a record names
    impressions.py, feedback.py      decide what each record without a ranking is

A message is always read alike, whatever batch it is in, because a worker that takes a partition
over reads it again. In a file, `survey.py` may settle for a whole column what one cell cannot show.
"""
