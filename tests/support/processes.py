"""The command line and workers, as real processes."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

COMMAND = [sys.executable, "-m", "stream_valuer"]


def environment(extra=None):
    clean = {name: value for name, value in os.environ.items() if "STREAM_VALUER_" not in name}
    return clean | (extra or {})


def run_cli(*arguments, env=None, check=True, **options):
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=environment(env),
        timeout=200,
        **options,
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert not check or result.returncode == 0, result.stderr
    return result


def wait_for(condition, seconds=60, explain=lambda: ""):
    """The first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Still waiting after {seconds} s. {explain()}"
        time.sleep(0.05)
    return result


class Worker:
    """`stream-valuer serve` on a free loopback port. `start` may follow `kill` or `stop`."""

    def __init__(self, directory, *arguments, env=None, command=COMMAND, **options):
        self._command = [*command, "serve", "--dir", directory, "--port", 0, *arguments]
        self._env, self._options = environment(env), options
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name) / "log"
        self.process = self.url = None
        self.http = httpx.Client(timeout=120, trust_env=False)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.kill()
        self.http.close()
        self._folder.cleanup()

    @property
    def log(self):
        """Of the latest start."""
        return self._log.read_text()

    def start(self, wait=True):
        with self._log.open("w") as log:
            command = list(map(str, self._command))
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, env=self._env, **self._options
            )
        return self.wait_until_listening() if wait else self

    def wait_until_listening(self):
        def address():
            assert self.process.poll() is None, self.log
            return re.search(r"Listening on (\S+)", self.log)

        self.url = self.http.base_url = wait_for(address, 180, lambda: self.log)[1]
        return self

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def stop(self):
        """SIGTERM. Returns the exit code."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    def get(self, path, **parameters):
        return _content(self.http.get(path, params=parameters))

    def post(self, path, body=None, **options):
        return _content(self.http.post(path, json=body, **options))

    def status(self):
        return self.get("/v1/status")

    def totals(self, **parameters):
        """Every total by id; takes `owners`, `since` and `until`."""
        response = self.http.get("/v1/export", params={"format": "jsonl", **parameters})
        assert response.status_code == 200, response.text
        rows = map(json.loads, response.content.splitlines())
        return {row["id"]: row["total"] for row in rows}


def _content(response):
    assert response.status_code == 200, response.text
    return response.json()
