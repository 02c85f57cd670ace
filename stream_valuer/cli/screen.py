"""What commands show: results on standard output, progress and warnings on standard error."""

import logging
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stream_valuer.model.records import Progress
    from stream_valuer.search.indexes.manifest import IndexReport

_LOG_EVERY_SECONDS = 5


def note(message: str) -> None:
    print(_printable(message, keep="\n"), file=sys.stderr)


class _Notes(logging.Handler):
    """Hands each line of the log to `show`."""

    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(("Warning: " if record.levelno > logging.INFO else "") + self.format(record))


def show_notes() -> None:
    """Show all warnings, and the notes that say how files and labels were read."""
    if not any(isinstance(handler, _Notes) for handler in logging.root.handlers):
        logging.root.addHandler(_Notes(note))
    for name in ("stream_valuer.formats", "stream_valuer.model.labels"):
        logging.getLogger(name).setLevel(logging.INFO)


@contextmanager
def held_notes() -> Iterator[list[str]]:
    """Collect the notes about files, and do not show them."""
    notes: list[str] = []
    logger = logging.getLogger("stream_valuer.formats")
    logger.addHandler(handler := _Notes(lambda line: notes.append(_printable(line))))
    logger.propagate = False
    try:
        yield notes
    finally:
        logger.propagate = True
        logger.removeHandler(handler)


def warn(*messages: str) -> None:
    for message in messages:
        note(f"Warning: {message}")


def beside(out: Path | None, message: str) -> None:
    """Print a message about the output `out`. It goes to standard error if `out` is "-"."""
    print(message, file=sys.stderr if str(out) == "-" else sys.stdout)


def program() -> str:
    """The command that starts this program, for hints that the user can paste."""
    found, running = shutil.which("stream-valuer"), Path(sys.argv[0])
    if running.name != "stream-valuer":
        return f"{sys.executable} -m stream_valuer"
    return "stream-valuer" if found and running.samefile(found) else str(running)


@contextmanager
def progress() -> Iterator["Progress"]:
    """A bar on a terminal; elsewhere a line every few seconds."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(activity: str, done: int, total: int | None) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_EVERY_SECONDS:
                last = time.monotonic()
                note(f"{activity}: {done:,}" + (f" of {total:,}" if total else ""))

        yield log
        return

    from rich import progress as bars
    from rich.console import Console

    columns = ("{task.description}", bars.BarColumn(), "{task.fields[count]}")
    console = Console(stderr=True)
    with bars.Progress(*columns, bars.TimeElapsedColumn(), console=console, transient=True) as bar:
        task, shown = bar.add_task("Starting", total=None, count=""), "Starting"

        def show(activity: str, done: int, total: int | None) -> None:
            nonlocal task, shown
            if activity != shown:
                bar.remove_task(task)
                task, shown = bar.add_task(activity, total=total, count=""), activity
            bar.update(task, completed=done, count=f"{done:,}" if done else "")

        yield show


def table(title: str, rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> None:
    """Print those of `columns` that the rows have."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    shown = [name for name in columns if any(row.get(name) is not None for row in rows)]
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in shown:
        is_text = any(isinstance(row.get(name), str) for row in rows)
        heading = name.replace("_", " ")
        grid.add_column(heading, justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_cell(row.get(name))) for name in shown))
    console = Console(width=None if sys.stdout.isatty() else 130, highlight=False)
    console.print(Text(f"\n{title}", "bold"), grid)


def index_report(report: "IndexReport") -> None:
    import msgspec

    if report.trials:
        columns = ["kind", "recall", "queries_per_second", "note"]
        table("Indexes measured on a sample", msgspec.to_builtins(report.trials), columns)
        print()
    details = ", ".join(f"{name} {_cell(value)}" for name, value in report.parameters.items())
    print(
        f"Index: {report.kind}, recall {report.recall:.3f}" + (f" ({details})." if details else ".")
    )
    if report.choice:
        print(report.choice)
    warn(*report.notes)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, int):
        return f"{value:,}"
    return _printable("" if value is None else str(value)[:200])


def _printable(text: str, keep: str = "") -> str:
    """Replace control characters, which a terminal would obey, in text that is not trusted."""
    return "".join(char if char.isprintable() or char in keep else " " for char in text)
