"""A real schema registry on loopback, from Maven. It keeps its schemas in memory."""

import shutil
import socket
import subprocess
import tarfile
from contextlib import contextmanager, suppress

import httpx
import pytest

from tests.support.processes import wait_for

_ARTIFACT = "io.apicurio:apicurio-registry-app:2.3.1.Final:tar.gz:all"


@contextmanager
def apicurio(folder):
    """Yields the URL of its Confluent-compatible API, and its process."""
    if not (shutil.which("mvn") and shutil.which("java")):
        pytest.skip("The registry needs Java and Maven.")
    folder.mkdir()
    fetch = ["dependency:copy", f"-Dartifact={_ARTIFACT}", f"-DoutputDirectory={folder}"]
    subprocess.run(["mvn", "--batch-mode", "--quiet", *fetch], cwd=folder, check=True)
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, log = f"http://127.0.0.1:{port}/apis/ccompat/v6", folder / "log"
    command = [
        *("java", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"),
        *("-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"),
        *("-jar", next(folder.rglob("*-runner.jar"))),
    ]

    def answers():
        assert process.poll() is None, log.read_text()
        with suppress(httpx.HTTPError):
            return httpx.get(f"{url}/subjects", trust_env=False).is_success

    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process,
    ):
        try:
            wait_for(answers, 180, log.read_text)
            yield url, process
        finally:
            process.kill()
