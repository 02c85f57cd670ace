"""The edges of what pyproject.toml declares: the oldest libraries, and a newer Python."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support.processes import environment

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

ROOT = Path(__file__).parents[2]
# Between them, these use the command line, both index libraries, a worker and Kafka.
SMOKE = [
    "tests/cli/test_commands.py::test_send_counts_a_file_once_and_resumes_after_a_bad_record",
    "tests/cli/test_commands.py::test_prune_measures_what_removal_does",
    "tests/search/indexes/test_calibration.py::test_effort_follows_the_target",
    "tests/web/test_proxy.py",
    "tests/kafka/input/test_input.py"
    "::test_a_new_store_reads_every_codec_from_the_start_and_resumes",
]


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["plot"]
    assert all(">=" in each for each in declared)
    return [each.replace(">=", "==") for each in declared]


def find_python(version):
    """On the path, or among pyenv's."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    found = [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]
    for python in filter(None, found):
        if subprocess.run([python, "--version"], capture_output=True).returncode == 0:
            return python
    pytest.skip(f"Python {version} is not installed.")


def run_smoke_tests(python, folder, *requirements):
    def run(*command):
        kernels = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        subprocess.run(command, cwd=ROOT, env=environment(kernels), check=True)

    run(python, "-m", "venv", folder / "venv")
    python = folder / "venv/bin/python"
    wanted = [f"{ROOT}[plot]", "pytest", "pytest-timeout", "pytest-xdist", *requirements]
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", *wanted)
    # Libraries of different ages warn about each other.
    options = ["-q", "-W", "default", "-p", "no:cacheprovider", "--timeout", "1200"]
    run(python, "-m", "pytest", *options, *SMOKE)


def test_the_lowest_declared_versions(tmp_path):
    run_smoke_tests(sys.executable, tmp_path, *lowest_versions())


def test_python_3_13(tmp_path):
    run_smoke_tests(find_python("3.13"), tmp_path)
