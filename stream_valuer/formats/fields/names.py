"""What columns are usually called, and how names are compared."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

from stream_valuer.formats.batch import Field

# In order of preference, in lower case, and without punctuation.
USUAL_NAMES: dict[Field, str] = {
    "id": "id ids docid docids documentid documentids corpusid queryid qid uid uuid",
    "vector": "vector vectors embedding embeddings emb embs vec vecs features",
    "text": "text texts content contents pagecontent body passage sentence utterance",
    "label": "label labels category categories class classes classlabel intent y",
    "owner": "owner owners ownerid seller contributor provider",
    "target": "target targets",
    "relevant": "relevant relevantids relevantdocs relevantdocuments",
    "time": "time times timestamp timestamps datetime ts createdat date",
    "delete": "delete deleted",
}
# Where vector databases and search engines keep a record's own fields.
WRAPPERS = (
    *("metadata", "payload", "_source", "meta", "properties"),
    *("cmetadata", "$meta", "entity", "fields", "_additional"),
)

# What IR toolkits call the id of a document.
DOCUMENT_ID_NAMES = "docid docno pid passageid corpusid"
_DIMENSION_PREFIXES = (*USUAL_NAMES["vector"].split(), "dim", "feature", "pixel", "x", "v", "")
_NUMBERED = re.compile(r"([^\W\d]*)(\d{1,9})")
_NAMES_SHOWN = 12


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name in lower case and without punctuation, for loose comparison."""
    return re.sub(r"[\W_]+", "", name.casefold())


def unwrapped(name: str) -> str:
    """A column's name without its wrappers: `label` for `payload.label`."""
    wrapper, dot, rest = name.partition(".")
    return unwrapped(rest) if dot and wrapper in WRAPPERS else name


def named(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """The column that matches the earliest of `wanted`, ignoring case and punctuation.

    If several columns match, an exact spelling wins.
    """
    by_plain = {plain(name): name for name in reversed(names)}
    for candidate in wanted:
        if candidate in names:
            return candidate
        if (key := plain(candidate)) and key in by_plain:
            return by_plain[key]
    return None


def flagged_dimensions(names: Sequence[str], flag: str) -> list[str]:
    """The columns of a vector's dimensions, given a flag that is a prefix or a list: a,b,c."""
    if "," not in flag:
        return _numbered_groups(names).get(plain(flag), [])
    found = [named(names, [name.strip()]) for name in flag.split(",")]
    return [] if None in found else list(filter(None, found))


def usual_dimensions(names: Sequence[str], *, any_prefix: bool) -> list[str]:
    """The numbered columns that make up the vector, or [] unless exactly one group fits.

    A group needs a usual prefix or at least 8 columns. With `any_prefix`, which is for tables
    without text, 2 columns of any prefix are enough.
    """
    groups = _numbered_groups(names)
    for pandas_index in ("unnamed", "indexlevel", "level"):
        groups.pop(pandas_index, None)
    several = [group for group in groups.values() if len(group) >= (2 if any_prefix else 8)]
    usual = [groups[prefix] for prefix in _DIMENSION_PREFIXES if prefix in groups]
    candidates = [group for group in usual if len(group) > 1] or several
    if not candidates and any_prefix:
        candidates = [group for group in usual if not group[0].strip().isdigit()]
    return candidates[0] if len(candidates) == 1 else []


def listed(names: Sequence[str]) -> str:
    """The first few names, quoted, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:_NAMES_SHOWN]) or "none"
    n_more = len(names) - _NAMES_SHOWN
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown


def _numbered_groups(names: Sequence[str]) -> dict[str, list[str]]:
    """Group columns such as dim_0 and dim_1 by prefix, each group sorted by number."""
    groups = defaultdict(list)
    for name in names:
        if parts := _NUMBERED.fullmatch(plain(name)):
            groups[parts[1]].append((int(parts[2]), name))
    # Bare numbers are a header only if they count up; otherwise the line is a row of data.
    bare = [name for _, name in groups.get("", [])]
    if all(bare != [str(first + i) for i in range(len(bare))] for first in (0, 1)):
        del groups[""]
    return {prefix: [name for _, name in sorted(group)] for prefix, group in groups.items()}
