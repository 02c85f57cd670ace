"""Running the command line in this process, which is far quicker than starting one."""

import sys
from contextlib import chdir
from unittest.mock import patch

import pytest
from typer.testing import CliRunner

from stream_valuer.cli import main
from stream_valuer.cli.app import make_app


def run_main(capsys, arguments, code=0):
    """What it printed on each stream, once it has ended with that exit code."""
    with patch.object(sys, "argv", ["stream-valuer", *arguments]), pytest.raises(SystemExit) as end:
        main()
    output = capsys.readouterr()
    assert end.value.code == code, output
    return output


def run_here(*arguments, cwd="."):
    """What a command printed on its standard output. It must succeed."""
    arguments = list(map(str, arguments))
    with chdir(cwd):
        result = CliRunner().invoke(make_app(arguments), arguments, catch_exceptions=False)
    assert result.exit_code == 0, f"{arguments}\n{result.output}"
    return result.stdout


def in_one_line(output):
    return " ".join("".join(output).split())
