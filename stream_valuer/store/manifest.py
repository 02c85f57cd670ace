"""The store's folder, and `store.json`, which says what the folder holds."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import crc32c
import msgspec

from stream_valuer.errors import ConflictError, InputError, StoreError
from stream_valuer.files import atomic_path
from stream_valuer.settings import Game, Sampling, ServedSettings, StoreSettings

FORMAT = 3
_FIRST_GAME_FIELDS = ("k", "metric", "task", "weights", "analyst")
RESTORE_ADVICE = "Bring it back with `stream-valuer restore`, or from Kafka after a new `init`."


@dataclass(frozen=True)
class StoreLayout:
    """The paths inside a store's folder."""

    root: Path

    @property
    def manifest(self) -> Path:
        return self.root / "store.json"

    @property
    def documents(self) -> Path:
        return self.root / "documents.arrow"

    @property
    def vectors(self) -> Path:
        return self.root / "vectors.f32"

    @property
    def database(self) -> Path:
        return self.root / "db"

    @property
    def value_files(self) -> Path:
        return self.root / "snapshots"

    @property
    def indexes(self) -> Path:
        return self.root / "index"

    @property
    def parts(self) -> list[Path]:
        """Every file and folder of the store except the manifest."""
        return [self.documents, self.vectors, self.database, self.indexes, self.value_files]

    def index(self, generation: int) -> Path:
        return self.indexes / f"{generation:06d}"


def list_value_files(folder: Path) -> list[Path]:
    """Oldest first."""
    return sorted(folder.glob("values-*.parquet"))


class StoreManifest(msgspec.Struct, frozen=True, kw_only=True):
    """What `init` fixed for the life of a store."""

    format: int = FORMAT
    game: Game
    sampling: Sampling
    settings: StoreSettings
    dimension: int
    embedder: str | None
    n_documents: int  # of corpus version 0, like the three fields below
    fingerprint: str  # of the ids, labels, owners and vectors, whatever file they came from
    documents_checksum: int
    vectors_checksum: int
    served: ServedSettings | None = None  # a store of served rankings has no vectors and no index

    @property
    def has_index(self) -> bool:
        """Without an index there are no live values: every contribution is final at once."""
        return self.served is None

    @property
    def has_far_tail(self) -> bool:
        return self.settings.tail == "far" and self.game.has_tail and self.has_index

    @property
    def has_paper_tail(self) -> bool:
        return self.settings.tail == "paper" and self.game.is_linear and self.has_index

    def identity(self) -> dict[str, Any]:
        """The settings that workers must share for their totals to add up.

        A game field that was added after release 1.0 is left out while it has its default. So old
        and new workers can share a group until someone uses that field.
        """
        game, defaults = msgspec.to_builtins(self.game), msgspec.to_builtins(Game())
        return {
            **{
                name: value
                for name, value in game.items()
                if name in _FIRST_GAME_FIELDS or value != defaults[name]
            },
            "period": self.settings.period,
            "embedder": self.embedder,
            "corpus": self.fingerprint,
            **({"served": _served_identity(self.served)} if self.served else {}),
        }

    def check_identity(self, theirs: Mapping[str, Any], whose: str) -> None:
        """Refuse to mix totals of another game or corpus with ours."""
        defaults = msgspec.to_builtins(Game()) | {"served": None}
        ours, theirs = defaults | self.identity(), defaults | dict(theirs)
        if unknown := sorted(theirs.keys() - ours.keys()):
            raise ConflictError(
                f"The game of {whose} has the setting {unknown[0]}, which this release does not "
                "know. Upgrade this worker."
            )
        if differing := [name for name in ours if theirs.get(name) != ours[name]]:
            causes = "; ".join(
                f"{name} is {ours[name]!r} here and {theirs.get(name)!r} there"
                for name in differing
            )
            raise ConflictError(
                f"This store has another game or corpus than {whose}: {causes}. "
                "`init` it from the same corpus with the same options, or use another --group."
            )


def write_manifest(layout: StoreLayout, manifest: StoreManifest) -> None:
    content = msgspec.to_builtins(manifest)
    with atomic_path(layout.manifest) as partial:
        partial.write_text(json.dumps({**content, "checksum": _checksum(content)}, indent=2))


def read_manifest(layout: StoreLayout) -> StoreManifest:
    if not layout.manifest.is_file():
        raise StoreError(
            f"There is no store in {layout.root}. "
            f"Make one with `stream-valuer init CORPUS --dir {layout.root}`."
        )
    try:
        content = msgspec.json.decode(layout.manifest.read_bytes(), type=dict[str, Any])
        if content["format"] > FORMAT:
            raise StoreError(
                f"The store in {layout.root} has format {content['format']}, and this release "
                f"reads format {FORMAT}. Upgrade stream-valuer."
            )
        if content.pop("checksum") != _checksum(content):
            raise StoreError(
                f"{layout.manifest} has been edited or damaged. A store keeps the game and the "
                "corpus that it was made with: undo the edit, or `init` a new store."
            )
        _refuse_unknown_settings(content, layout)
        return msgspec.convert(content, StoreManifest)
    except (msgspec.MsgspecError, KeyError, TypeError, InputError) as error:
        raise StoreError(f"{layout.manifest} is damaged ({error}). {RESTORE_ADVICE}") from error


def _refuse_unknown_settings(content: dict[str, Any], layout: StoreLayout) -> None:
    """Refuse a setting from a later release, since ignoring it would give different values."""
    groups = {
        "game": Game,
        "sampling": Sampling,
        "settings": StoreSettings,
        "served": ServedSettings,
    }
    for key, group in groups.items():
        for name in (content.get(key) or {}).keys() - {spec.name for spec in fields(group)}:
            raise StoreError(
                f"The store in {layout.root} has the setting {name}, which this release does not "
                "know. Upgrade stream-valuer."
            )


def _checksum(content: dict[str, Any]) -> int:
    return crc32c.crc32c(json.dumps(content, sort_keys=True).encode())


def _served_identity(served: ServedSettings) -> dict[str, Any]:
    """Format 2 lacked `normalize_urls`, so its groups match stores that do not use it."""
    settings: dict[str, Any] = msgspec.to_builtins(served)
    return {name: each for name, each in settings.items() if each or name != "normalize_urls"}
