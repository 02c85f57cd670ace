"""Logs as they wait in a batch job's scratch folder, split by query id.

Each part of a log is read by one task. The task numbers its documents by itself, and writes its
records in *spills*: Arrow files that are sorted by the hash bucket of the query id. A later task
takes one range of buckets from every spill, and so gets all records of its query ids.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from stream_valuer.engine.served.join import Admitted, admit, full_id_error
from stream_valuer.engine.served.rankings import Grouped
from stream_valuer.engine.tasks import Scratch
from stream_valuer.formats.files.reading import skip_or_stop
from stream_valuer.formats.traffic.files import LogPart
from stream_valuer.model.arrays import Flags, Ints, Ints32
from stream_valuer.model.ids import IdTable, checksums
from stream_valuer.model.traffic import (
    MAX_RECORDS_PER_ID,
    NO_DOCUMENT,
    Records,
    Usage,
    count_ignored,
    one_array,
)
from stream_valuer.settings.files import FileSettings

N_BUCKETS = 2**14
READ_RECORDS = 32_768
_RECORD_WEIGHT = 10  # a record takes about as much memory and time as so many ranked documents
_SPILL_WEIGHT = 4_000_000
_N_LISTED = 1_000  # skipped records of one part


@dataclass
class BadRecords:
    files: FileSettings
    count: int = 0
    listed: list[tuple[str, str]] = field(default_factory=list)  # some places, with their faults

    def skip(self, place: str, detail: str, count: int = 1) -> None:
        """Raises unless bad records are to be skipped."""
        if not self.files.skip_bad:
            skip_or_stop(self.files, place, detail)
        self.count += count
        if len(self.listed) < _N_LISTED:
            self.listed.append((place, detail))


@dataclass
class Split:
    """What a task has made of one part of a log."""

    bad: BadRecords
    n_records: int = 0
    n_repeats: int = 0  # only those that were dropped before the join
    spills: list[str] = field(default_factory=list)
    weights: Ints = field(default_factory=lambda: np.zeros(N_BUCKETS, np.int64))  # by bucket
    ignored: Counter[str] = field(default_factory=Counter)
    usage: Usage = field(default_factory=Usage)


@dataclass(frozen=True)
class Spills:
    """The files of one job. Writing one again gives the same file, so a task may run twice."""

    scratch: Scratch

    def split(self, number: int, part: LogPart, files: FileSettings, now: float) -> Split:
        """Read one part of a log into spills, with its own table of documents."""
        result, documents = Split(BadRecords(files)), IdTable()
        waiting, weight = list[Records](), 0
        for batch in part.batches(READ_RECORDS):
            self.scratch.check_visible()  # which ends the task once the job has been given up
            for rejection in batch.rejections:
                result.bad.skip(rejection.place, rejection.detail)
            for kind, count in batch.ignored.items():
                count_ignored(result.ignored, kind, count)
            result.usage.add(batch.usage)
            records = batch.records.replace(message=None, text=None).timed(now, batch.timing)
            records = records.numbered("ranking", documents.add).numbered("judged", documents.add)
            waiting.append(records)
            if (weight := weight + int(_weights(records).sum())) >= _SPILL_WEIGHT:
                self._spill(number, Records.concat(waiting), result, part.name)
                waiting, weight = [], 0
        if weight:
            self._spill(number, Records.concat(waiting), result, part.name)
        self.write(f"{number}.ids", pa.table({"id": documents.ids()}))
        return result

    def take_ids(self, part: int) -> pa.Array:
        """The documents of a part that has been split, in the order of its own numbers."""
        ids = pa.concat_arrays(self.read(f"{part}.ids")["id"].chunks or [IdTable().ids()])
        (self.scratch.folder / f"{part}.ids").unlink()
        return ids

    def renumber(self, part: int, numbers: Ints32) -> None:
        """Give those documents their numbers in the whole job."""
        # The last entry is what the number -1 looks up.
        table = pa.table({"number": np.append(numbers, np.int32(NO_DOCUMENT))})
        self.write(f"{part}.numbers", table)

    def load(self, names: Sequence[str], buckets: range) -> Records:
        """The records in some buckets, with the documents' numbers in the whole job."""
        found = (self._load(name, buckets) for name in names)
        return Records.concat(each for each in found if each is not None)

    def n_spilled(self) -> int:
        """How many records have been read so far."""
        paths = self.scratch.folder.glob("[0-9]*.spill")
        return sum(int(path.stem.rpartition("-")[2]) for path in paths)

    def write(self, name: str, table: pa.Table) -> None:
        with (
            self.scratch.writing(name) as path,
            pa.OSFile(str(path), "wb") as sink,
            pa.ipc.new_file(sink, table.schema) as writer,
        ):
            writer.write_table(table)

    def read(self, name: str) -> pa.Table:
        with pa.memory_map(str(self.scratch.folder / name)) as file:
            options = pa.ipc.IpcReadOptions(use_threads=False)
            return pa.ipc.open_file(file, options=options).read_all()

    def _spill(self, number: int, records: Records, result: Split, log: str) -> None:
        name = f"{number}-{len(result.spills)}-{len(records)}.spill"
        ids = records.column("id")
        buckets = checksums(ids) % N_BUCKETS
        bare = np.flatnonzero(np.asarray(ids.is_null()))
        buckets[bare] = (result.n_records + bare) % N_BUCKETS
        result.n_records += len(records)
        records, is_kept = _thinned(records, buckets, result, log)
        order = np.argsort(buckets.astype(np.uint16), kind="stable")
        order = order[is_kept[order]]
        records, buckets = records.take(order), buckets[order]
        table = records.table().append_column("bucket", pa.array(buckets.astype(np.uint16)))
        self.write(name, table)
        result.spills.append(name)
        result.weights += np.bincount(buckets, _weights(records), N_BUCKETS).astype(np.int64)

    def _load(self, name: str, buckets: range) -> Records | None:
        table = self.read(name)
        start, end = table["bucket"].to_numpy().searchsorted([buckets.start, buckets.stop])
        if start == end:
            return None
        numbers = self.read(f"{name.partition('-')[0]}.numbers")["number"].to_numpy()
        # A copy, so that the mapped file does not stay in memory.
        own = table[start:end].drop_columns("bucket")
        records = Records.concat([Records({key: one_array(own[key]) for key in own.column_names})])
        for column in ("ranking", "judged"):
            records = records.numbered(column, lambda own: numbers[own.to_numpy()])
        return records


def within_limits(grouped: Grouped, bad: BadRecords, log: str) -> Admitted:
    """`admit`, with the records that are too many for their query id as bad records."""
    admitted = admit(grouped)
    groups, counts = np.unique(grouped.groups[admitted.is_excess], return_counts=True)
    for group, count in zip(groups.tolist(), counts.tolist(), strict=True):
        bad.skip(log, str(full_id_error(grouped.ids[group].as_py())), count)
    return admitted


def count_repeats(admitted: Admitted) -> int:
    return int(np.count_nonzero(~admitted.is_new & ~admitted.is_excess))


def _thinned(records: Records, buckets: Ints, result: Split, log: str) -> tuple[Records, Flags]:
    """Which records to keep: in a crowded bucket, only those that the join would admit.

    One id may be on half the log, as "null" often is. It must not reach a single task whole.
    """
    is_kept = np.ones(len(records), bool)
    if not len(crowded := np.flatnonzero(np.bincount(buckets)[buckets] > MAX_RECORDS_PER_ID)):
        return records, is_kept
    admitted = within_limits(Grouped(records.take(crowded), pa.array), result.bad, log)
    result.n_repeats += count_repeats(admitted)
    times = records.numbers("time").copy()
    is_kept[crowded], times[crowded] = admitted.is_new, admitted.times
    return records.replace(time=times), is_kept


def _weights(records: Records) -> Ints:
    return np.diff(records.lists("ranking")[0]) + _RECORD_WEIGHT
