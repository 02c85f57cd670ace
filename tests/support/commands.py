"""Running the command line in this process, which is far quicker than starting one."""

import sys
from unittest.mock import patch

import pytest

from stream_valuer.cli import main


def run_main(capsys, arguments, code=0):
    """What it printed on each stream, once it has ended with that exit code."""
    with patch.object(sys, "argv", ["stream-valuer", *arguments]), pytest.raises(SystemExit) as end:
        main()
    output = capsys.readouterr()
    assert end.value.code == code, output
    return output


def in_one_line(output):
    return " ".join("".join(output).split())
