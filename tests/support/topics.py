"""A partition of a topic and its history, for tests that need no broker."""

from dataclasses import dataclass

import pytest

from stream_valuer.engine import InputPartition


def partition(name, origin="", on_rejected=pytest.fail, add_documents=pytest.fail):
    return InputPartition(name, 0, origin, 1, on_rejected, add_documents, lambda *_: {})


@dataclass
class History:
    records: list

    def first_offset(self):
        return self.records[0].offset

    def read(self, start, end):
        yield [each for each in self.records if start <= each.offset < end]

    def confirm(self):
        pass
