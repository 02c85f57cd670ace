"""A batch job's scratch folder, in which logs wait split by query id.

Each part of a log is read by one task. The task numbers its documents by itself, and writes its
records in *spills*: Arrow files that are sorted by the hash bucket of the query id. A later task
takes one range of buckets from every spill, and so gets all records of its query ids.
"""

import shutil
import socket
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from stream_valuer.engine.served.join import Admitted, admit, full_id_error
from stream_valuer.engine.served.rankings import Grouped
from stream_valuer.errors import InputError, StreamValuerError
from stream_valuer.formats.files.reading import skip_or_stop
from stream_valuer.formats.traffic.files import LogPart
from stream_valuer.model.arrays import Ints
from stream_valuer.model.ids import IdTable, checksums
from stream_valuer.model.traffic import MAX_RECORDS_PER_ID, Records, Usage, count_ignored, one_array
from stream_valuer.settings.files import FileSettings

N_BUCKETS = 2**14
_READ_RECORDS = 32_768
_RECORD_WEIGHT = 10  # a record takes about as much memory and time as so many ranked documents
_SPILL_WEIGHT = 4_000_000
_N_LISTED = 1_000  # skipped records of one part


@dataclass
class Split:
    """What a task has made of one part of a log."""

    n_records: int = 0
    spills: list[str] = field(default_factory=list)
    weights: Ints = field(default_factory=lambda: np.zeros(N_BUCKETS, np.int64))  # by bucket
    ignored: Counter[str] = field(default_factory=Counter)
    usage: Usage = field(default_factory=Usage)
    skipped: list[tuple[str, str]] = field(default_factory=list)  # some places, with their faults
    n_skipped: int = 0

    def skip(self, files: FileSettings, place: str, detail: str, count: int = 1) -> None:
        """Raises unless bad records are to be skipped."""
        if not files.skip_bad:
            skip_or_stop(files, place, detail)
        self.n_skipped += count
        self.skipped += [(place, detail)][: _N_LISTED - len(self.skipped)]


@dataclass(frozen=True)
class Scratch:
    """Every write is atomic and gives the same file again, so a task may run twice."""

    folder: Path

    def split(self, number: int, part: LogPart, files: FileSettings, now: float) -> Split:
        """Read one part of a log into spills, with its own table of documents."""
        self.check_visible()
        result, documents = Split(), IdTable()
        waiting, weight = list[Records](), 0
        for batch in part.batches(_READ_RECORDS):
            self.check_visible()  # which also ends the task once the job has been given up
            for rejection in batch.rejections:
                result.skip(files, rejection.place, rejection.detail)
            for kind, count in batch.ignored.items():
                count_ignored(result.ignored, kind, count)
            result.usage.add(batch.usage)
            records = batch.records.replace(message=None, text=None).timed(now, batch.timing)
            records = records.numbered("ranking", documents.add).numbered("judged", documents.add)
            waiting.append(records)
            if (weight := weight + int(_weights(records).sum())) >= _SPILL_WEIGHT:
                self._spill(number, Records.concat(waiting), result, part.name, files)
                waiting, weight = [], 0
        if weight:
            self._spill(number, Records.concat(waiting), result, part.name, files)
        self.write(f"{number}.ids", pa.table({"id": documents.ids()}))
        return result

    def load(self, spills: Sequence[str], buckets: range) -> Records:
        """The records in some buckets, with the documents' numbers in the whole job."""
        self.check_visible()
        parts = []
        for name in spills:
            table = self.read(name)
            start, end = table["bucket"].to_numpy().searchsorted([buckets.start, buckets.stop])
            if start < end:
                numbers = self.read(f"{name.partition('-')[0]}.numbers")["number"].to_numpy()
                own = table[start:end].drop_columns("bucket")
                copy = {key: one_array(own[key]) for key in own.column_names}
                records = Records.concat([Records(copy)])
                for column in ("ranking", "judged"):
                    records = records.numbered(column, lambda old: numbers[old.to_numpy()])  # noqa: B023
                parts.append(records)
        return Records.concat(parts)

    def n_spilled(self) -> int:
        """How many records have been read so far."""
        return sum(int(path.stem.rpartition("-")[2]) for path in self.folder.glob("[0-9]*.spill"))

    def write(self, name: str, table: pa.Table) -> None:
        try:
            with tempfile.NamedTemporaryFile(dir=self.folder, prefix=".", delete=False) as file:
                with pa.OSFile(file.name, "wb") as sink, pa.ipc.new_file(sink, table.schema) as out:
                    out.write_table(table)
                Path(file.name).chmod(0o666)  # the folder decides who may read it
            Path(file.name).replace(self.folder / name)
        except OSError as error:
            raise StreamValuerError(
                f"Cannot write to the scratch folder {self.folder}: {error.strerror or error}. "
                "Give one with more room with --scratch."
            ) from None

    def read(self, name: str) -> pa.Table:
        with pa.memory_map(str(self.folder / name)) as file:
            return pa.ipc.open_file(
                file, options=pa.ipc.IpcReadOptions(use_threads=False)
            ).read_all()

    def check_visible(self) -> None:
        if not self.folder.is_dir():
            raise InputError(
                f"The worker on {socket.gethostname()} does not see the scratch folder "
                f"{self.folder}. Give --scratch a folder that all workers have under the same path."
            )

    def _spill(
        self, number: int, records: Records, result: Split, name: str, files: FileSettings
    ) -> None:
        ids = records.column("id")
        buckets = checksums(ids) % N_BUCKETS
        bare = np.flatnonzero(np.asarray(ids.is_null()))
        buckets[bare] = (result.n_records + bare) % N_BUCKETS
        result.n_records += len(records)
        order = np.argsort(buckets.astype(np.uint16), kind="stable")
        # One id may be on half the log, as "null" often is. It must not reach a single task whole.
        if len(crowded := np.flatnonzero(np.bincount(buckets)[buckets] > MAX_RECORDS_PER_ID)):
            is_kept = np.ones(len(records), bool)
            grouped = Grouped(records.take(crowded), pa.array)
            is_kept[crowded] = within_limits(grouped, result, name, files).is_new
            order = order[is_kept[order]]
        result.spills.append(f"{number}-{len(result.spills)}-{len(records)}.spill")
        records, buckets = records.take(order), buckets[order]
        result.weights += np.bincount(buckets, _weights(records), N_BUCKETS).astype(np.int64)
        table = records.table().append_column("bucket", pa.array(buckets.astype(np.uint16)))
        self.write(result.spills[-1], table)


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Scratch]:
    """A new folder that is removed however the job ends, even while tasks still write to it."""
    try:
        folder = Path(tempfile.mkdtemp(prefix="stream-valuer-", dir=parent)).absolute()
    except OSError as error:
        raise InputError(
            f"Cannot make a folder in {parent}: {error.strerror}. Check --scratch."
        ) from None
    try:
        if parent is not None:  # workers may run as other users
            folder.chmod(parent.stat().st_mode & 0o2770 | 0o700)
        yield Scratch(folder)
    finally:
        # Once it has another name, no task can add a file to it.
        shutil.rmtree(folder.rename(folder.with_suffix(".old")), ignore_errors=True)


def within_limits(grouped: Grouped, result: Split, name: str, files: FileSettings) -> Admitted:
    """`admit`, with the records that are too many for their query id as bad records."""
    admitted = admit(grouped)
    groups, counts = np.unique(grouped.groups[admitted.is_excess], return_counts=True)
    for group, count in zip(groups.tolist(), counts.tolist(), strict=True):
        result.skip(files, name, str(full_id_error(grouped.ids[group].as_py())), count)
    return admitted


def _weights(records: Records) -> Ints:
    return np.diff(records.lists("ranking")[0]) + _RECORD_WEIGHT
