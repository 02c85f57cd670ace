"""The `explain` command."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import AsJson, Dir


def explain(
    id: Annotated[
        str, typer.Argument(metavar="ID", help="The document's id; after `--` if it starts with -.")
    ],
    dir: Dir,
    as_json: AsJson = False,
) -> None:
    """Say why a document has its value, with the queries that gave and cost it most."""
    from stream_valuer.engine.engine import Engine

    with Engine(dir, read_only=True) as engine:
        found = engine.explain(id)
    if as_json:
        print(json.dumps(asdict(found), indent=2))
        return
    print(found.summary)
    figures = ["id", "value", "traffic_stderr", "total", "label", "query_label"]
    screen.table("Over all time", [asdict(found)], figures)
    for title, queries in (("gave", found.best_queries), ("cost", found.worst_queries)):
        rows = [
            asdict(each) | {"query": each.id or f"{each.partition}, offset {each.offset}"}
            for each in queries
        ]
        if rows:
            columns = ["query", "time", "rank", "value", "text"]
            screen.table(f"Queries that {title} it most", rows, columns)
