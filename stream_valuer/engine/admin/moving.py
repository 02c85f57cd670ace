"""Rename a closed store's partitions and replace its lineage, in one commit."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from stream_valuer.engine.state import journal
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import Lineage
from stream_valuer.store.manifest import StoreLayout

_BY_PARTITION: tuple[keys.Key[Any], ...] = (
    keys.TOTALS,
    keys.RUN_NAMES,
    keys.EXAMPLE_RUNS,
    keys.EXAMPLES,
    keys.KEY_RECORDS,
)


def relabel(
    directory: Path, lineage: Lineage, new_names: Mapping[str, str], dropped: Collection[str]
) -> None:
    """Apply `new_names`, and delete the `dropped` partitions so the group's states replace them."""
    with Database(StoreLayout(directory).database) as database:
        commit, puts = Commit(), Commit()
        left = {(database.get(keys.LINEAGE) or lineage).group} - {lineage.group}
        for old, state in database.scan(keys.PARTITIONS):
            new, into = new_names.get(old, old), Commit() if old in dropped else puts
            groups = tuple(sorted({*state.former_groups, *left}))
            commit.delete(keys.PARTITIONS / old)
            into.put(keys.PARTITIONS / new, replace(state, name=new, former_groups=groups))
            for folder in _BY_PARTITION if new != old or old in dropped else ():
                for rest, value in database.scan(folder / old):
                    commit.delete(folder / old / rest)
                    into.put(folder / new / rest, value)
        for _, segment in database.scan(keys.SEGMENTS):
            if segment.partition in dropped:
                journal.drop(commit, segment)
                continue
            name = new_names.get(segment.partition, segment.partition)
            puts.put(keys.SEGMENTS / segment.number, replace(segment, partition=name))
        puts.put(keys.LINEAGE, lineage)
        commit.writes += puts.writes  # after every deletion, since two partitions may swap names
        database.commit(commit)
