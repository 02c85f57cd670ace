"""How a file's columns were read."""

from dataclasses import dataclass, field

from stream_valuer.formats.batch import Field, RawBatch
from stream_valuer.formats.fields.names import listed
from stream_valuer.formats.fields.paths import nested_cell


@dataclass
class ColumnMap:
    """The column of each field. A vector has one column, or one for each of its `dimensions`."""

    columns: dict[Field, str] = field(default_factory=dict)
    dimensions: list[str] = field(default_factory=list)
    inferred: set[Field] = field(default_factory=set)  # found by neither a flag nor a usual name
    folder_cells: dict[Field, str] = field(default_factory=dict)  # as from a folder `label=cat`
    paths: dict[Field, str] = field(default_factory=dict)  # into a column's printed objects
    class_names: list[str] = field(default_factory=list)  # of the labels 0, 1, ...

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns.values(), *self.dimensions]))

    @property
    def has_vector(self) -> bool:
        return "vector" in self.columns or bool(self.dimensions)

    @property
    def is_canonical(self) -> bool:
        """Whether each field that was found by name goes by its own, as in a message."""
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
        """A reader's batch, with the fields that are no column of the file itself."""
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
