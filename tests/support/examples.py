"""Running a page's `sh` and `python` blocks in a copy of `examples/`."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tests.support.commands import run_here
from tests.support.processes import Worker, environment

_EXAMPLES = Path(__file__).parents[2] / "examples"
_SETTING_UP = ("make ", "pip ", "cd ", "#")
_PLAIN_COMMAND = re.compile(r"stream-valuer [\w ./:-]+")  # needs no shell, and so no process


def run_examples(text, folder, broker=None):
    """Returns what each command printed. Workers and the broker get free ports."""
    for path in _EXAMPLES.glob("*.*"):  # not the stores that a reader of the docs has left
        shutil.copy(path, folder)
    printed, url = [], None
    with ExitStack() as stack:
        for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                printed.append(_run([sys.executable, "-c", block], folder))
                continue
            for line in block.replace("\\\n", "").splitlines():
                if line.startswith(_SETTING_UP):
                    continue
                if "127.0.0.1:9092" in line:
                    line = line.replace("127.0.0.1:9092", broker)
                if "http://127.0.0.1:8000" in line:
                    line = line.replace("http://127.0.0.1:8000", url)
                if line.startswith("stream-valuer serve --dir"):
                    _, _, _, store, *flags = shlex.split(line, comments=True)
                    worker = Worker(folder / store, *flags, "--port", 0)
                    url = stack.enter_context(worker).url
                elif _PLAIN_COMMAND.fullmatch(line):
                    printed.append(run_here(*line.split()[1:], cwd=folder))
                else:
                    line = line.replace("stream-valuer ", f"{sys.executable} -m stream_valuer ")
                    line = line.replace("curl ", "curl -sS --fail-with-body ")
                    printed.append(_run(["bash", "-o", "pipefail", "-c", line], folder))
    return printed


def _run(command, folder):
    result = subprocess.run(command, cwd=folder, env=environment(), capture_output=True, text=True)
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"
    return result.stdout
