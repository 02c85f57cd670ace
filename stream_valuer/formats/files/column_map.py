"""The result of matching a file's columns to fields."""

from dataclasses import dataclass, field

from stream_valuer.formats.batch import Field, RawBatch
from stream_valuer.formats.fields.names import listed
from stream_valuer.formats.fields.paths import nested_cell


@dataclass
class ColumnMap:
    """The column of each field. A vector is in one column, or spread over the `dimensions`."""

    columns: dict[Field, str] = field(default_factory=dict)
    dimensions: list[str] = field(default_factory=list)
    inferred: set[Field] = field(default_factory=set)  # guessed from content or nesting
    folder_cells: dict[Field, str] = field(default_factory=dict)  # from folders such as `label=cat`
    paths: dict[Field, str] = field(default_factory=dict)  # for fields inside JSON text cells
    class_names: list[str] = field(default_factory=list)  # the names of labels 0, 1, ...

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns.values(), *self.dimensions]))

    @property
    def has_vector(self) -> bool:
        return "vector" in self.columns or bool(self.dimensions)

    @property
    def is_canonical(self) -> bool:
        """Whether each column that was not guessed has its field's own name, as in a message."""
        by_name = self.columns.keys() - self.inferred
        return not self.dimensions and all(self.columns[name] == name for name in by_name)

    def has(self, name: Field) -> bool:
        return self.has_vector if name == "vector" else name in self.columns

    def infer(self, name: Field, column: str) -> None:
        self.columns[name] = column
        self.inferred.add(name)
        if name == "vector":
            self.dimensions = []

    def completed(self, batch: RawBatch) -> RawBatch:
        """Add to a reader's batch the fields that come from folder names or nested paths."""
        for name, path in self.paths.items():
            batch.columns[name] = [nested_cell(cell, path) for cell in batch.cells(name)]
        for name, cell in self.folder_cells.items():
            batch.columns[name] = [cell] * len(batch)
            batch.are_messages = False
        batch.inferred = frozenset(self.inferred)
        return batch

    def describe(self, ignored: list[str]) -> str:
        used = [f"{name} from {column!r}" for name, column in self.columns.items()]
        if len(self.dimensions) > 4:
            first, *_, last = self.dimensions
            used.append(f"vector from {first!r} to {last!r} ({len(self.dimensions):,} columns)")
        elif self.dimensions:
            used.append(f"vector from {listed(self.dimensions)}")
        return f"{', '.join(used) or 'no field'}; ignored: {listed(ignored)}"
