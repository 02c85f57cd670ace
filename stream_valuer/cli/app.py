"""The list of commands, and the entry point, which turns errors into messages and exit codes."""

import atexit
import gc
import logging
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.commands import (
    groups,
    inspecting,
    pruning,
    results,
    served,
    stores,
    streaming,
)
from stream_valuer.cli.demo import vectors as demo
from stream_valuer.cli.options import with_settings
from stream_valuer.errors import InputError, StreamValuerError
from stream_valuer.settings.files import is_topic

_GC_THRESHOLD = 200_000

COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Start": [
        demo.demo,
        inspecting.inspect,
        results.value,
        served.value_served,
        stores.init,
        streaming.serve,
    ],
    "Feed": [streaming.send, streaming.replay, streaming.update, streaming.settle],
    "Read": [
        results.status,
        results.export,
        results.payouts,
        results.explain,
        pruning.prune,
        results.rejections,
    ],
    "Maintain": [
        stores.reindex,
        stores.backup,
        stores.restore,
        stores.verify,
        groups.accept_gap,
        groups.change_sources,
        groups.move_store,
        groups.remove_partition,
    ],
}
# The arguments that may be kafka:TOPIC, by command.
_TOPIC_ARGUMENTS = {"value_served": "logs", "inspect": "file"}


def make_app(arguments: Sequence[str]) -> typer.Typer:
    """Build the app.

    Only a command named in `arguments` gets its options, as building all is slow.
    """
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_root)
    for panel, commands in COMMANDS.items():
        for command in commands:
            name = command.__name__.replace("_", "-")
            run = _refusing_topics(with_settings(command)) if name in arguments else lambda: None
            app.command(name, help=command.__doc__, rich_help_panel=panel)(run)
    return app


def main() -> None:
    screen.show_notes()
    # Each record of a batch makes a tuple, which would set the garbage collector off too often.
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)  # a last collection of Numba's objects would only delay the exit
    # The Kafka client logs every retry and its own settings. Our errors report what matters.
    logging.getLogger("kafka").setLevel(logging.CRITICAL + 1)
    try:
        make_app(sys.argv[1:])(prog_name="stream-valuer")
    except (StreamValuerError, OSError, MemoryError) as error:
        screen.note(f"Error: {str(error) or 'Out of memory.'}")
        sys.exit(1)


def _refusing_topics(command: Callable[..., None]) -> Callable[..., None]:
    """Explain a topic in place of a file, which would otherwise be called a missing file."""

    @wraps(command)
    def checked(**given: Any) -> None:
        for name in given.keys() - {_TOPIC_ARGUMENTS.get(command.__name__)}:
            value = Path(given[name] or "") if name == "qrels" else given[name]
            for path in value if isinstance(value, list) else [value]:
                if isinstance(path, Path) and is_topic(path):
                    raise InputError(
                        f"`{command.__name__.replace('_', '-')}` needs a file in place of {path}. "
                        "A topic can be a log of `value-served` or `inspect`, or a worker's "
                        "--source."
                    )
        command(**given)

    return checked


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"stream-valuer {version('stream-valuer')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """What each document in a retrieval corpus is worth, continuously.

    A setting such as --settle-every can also be STREAM_VALUER_SETTLE_EVERY, or a --config key.
    """
