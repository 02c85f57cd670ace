"""One name for one thing."""

import ast
from collections import defaultdict
from pathlib import Path

import stream_valuer


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in Path(stream_valuer.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(path.name)
    assert "Engine" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
