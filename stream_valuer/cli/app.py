"""The list of commands, and the entry point, which turns errors into messages and exit codes."""

import gc
import logging
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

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
from stream_valuer.errors import StreamValuerError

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
        groups.move_store,
        groups.remove_partition,
    ],
}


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
            run = with_settings(command) if name in arguments else lambda: None
            app.command(name, help=command.__doc__, rich_help_panel=panel)(run)
    return app


def main() -> None:
    screen.show_notes()
    # Each record of a batch makes a tuple, which would set the garbage collector off too often.
    gc.set_threshold(_GC_THRESHOLD)
    # The Kafka client logs every retry and its own settings. Our errors report what matters.
    logging.getLogger("kafka").setLevel(logging.CRITICAL + 1)
    try:
        make_app(sys.argv[1:])(prog_name="stream-valuer")
    except (StreamValuerError, OSError, MemoryError) as error:
        screen.note(f"Error: {str(error) or 'Out of memory.'}")
        sys.exit(1)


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
