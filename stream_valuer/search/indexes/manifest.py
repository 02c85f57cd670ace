"""The manifest of an index folder: what was built, how well it did, and every file's checksum.

The folder appears whole or not at all, never changes, and refers to the store's vectors by row.

    manifest.json  the format, the report, the metric, and the CRC-32C of each file, of a sample of
                   the vectors and of itself; all are tested on opening
    rows.npy       the indexed rows, as int32
    space.npz      all but flat: the `center`, `scale` and `radius` of the index's `Space`
    forest.ann     annoy: its own format, with a float32 copy of the vectors
    lists.faiss    faiss: an IndexIVFPQFastScan
    hashes.f32     lsh: L x m little-endian float32 rows of w / width, then b / width
    tables.i32     lsh: per table, little-endian int32: N + 1 bucket starts, then N places in rows

This module imports nothing heavy.
"""

from pathlib import Path
from typing import TypeAlias

import crc32c
import msgspec

from stream_valuer.errors import StoreError
from stream_valuer.files import checksum
from stream_valuer.settings import Metric

FORMAT = 1
_FILE = "manifest.json"

Parameters: TypeAlias = dict[str, float | int | str]


class Trial(msgspec.Struct, frozen=True):
    """What `auto` measured for one kind of index. Both figures are 0 if it could not be built."""

    kind: str
    recall: float
    queries_per_second: float
    note: str = ""


class IndexReport(msgspec.Struct, frozen=True):
    """What was built. `recall` was measured on queries that took no part in the tuning."""

    kind: str
    recall: float
    n_documents: int
    parameters: Parameters = {}
    trials: list[Trial] = []
    notes: list[str] = []  # warnings
    choice: str = ""  # why `--index default` chose this kind


class IndexManifest(msgspec.Struct, frozen=True):
    report: IndexReport
    metric: Metric
    vectors_checksum: int  # of a few of the indexed vectors
    files: dict[str, int]  # name to CRC-32C


class _Envelope(msgspec.Struct):
    format: int
    checksum: int = 0  # CRC-32C of the bytes of `index`
    index: msgspec.Raw = msgspec.Raw()


def write_manifest(
    folder: Path, report: IndexReport, metric: Metric, vectors_checksum: int
) -> None:
    """Describe the files that are in `folder` now."""
    files = {path.name: checksum(path) for path in sorted(folder.iterdir())}
    body = msgspec.json.encode(IndexManifest(report, metric, vectors_checksum, files))
    envelope = _Envelope(FORMAT, crc32c.crc32c(body), msgspec.Raw(body))
    (folder / _FILE).write_bytes(msgspec.json.encode(envelope))


def read_manifest(folder: Path) -> IndexManifest:
    try:
        envelope = msgspec.json.decode((folder / _FILE).read_bytes(), type=_Envelope)
        if envelope.format > FORMAT:
            raise StoreError(
                f"The index in {folder} has format {envelope.format}, and this version reads "
                f"format {FORMAT}. Upgrade stream-valuer, or run `stream-valuer reindex --dir DIR`."
            )
        if envelope.format != FORMAT or crc32c.crc32c(bytes(envelope.index)) != envelope.checksum:
            raise damaged(folder, f"{_FILE} fails its checksum")
        return msgspec.json.decode(envelope.index, type=IndexManifest)
    except OSError as error:
        raise damaged(folder, f"{_FILE} cannot be read ({error.strerror})") from error
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise damaged(folder, f"{_FILE} is not a manifest") from error


def check_files(folder: Path, manifest: IndexManifest) -> None:
    """Raise unless every file is as it was written. Annoy would crash on a damaged file."""
    for name, expected in manifest.files.items():
        try:
            if checksum(folder / name) != expected:
                raise damaged(folder, f"{name} fails its checksum")
        except OSError as error:
            raise damaged(folder, f"{name} cannot be read ({error.strerror})") from error


def damaged(folder: Path, cause: str) -> StoreError:
    return StoreError(
        f"The index in {folder} is damaged: {cause}. Rebuild it with "
        "`stream-valuer reindex --dir DIR`; no values are lost."
    )
