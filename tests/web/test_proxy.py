"""A worker behind a proxy: HEAD, gzip, redirects, and `send` through limits and outages."""

import gzip
import json
import re
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pytest
from fastapi import HTTPException

from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.replay.sending import keyed_batches
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.errors import ConflictError, InputError, StreamValuerError
from stream_valuer.formats.files.reading import read_messages
from stream_valuer.model.limits import MAX_BODY_BYTES
from stream_valuer.model.records import no_progress
from stream_valuer.settings import FileSettings
from stream_valuer.web.admission import unpacked
from stream_valuer.web.client import send_to_worker
from tests.support.processes import Worker, run_cli, wait_for
from tests.support.samples import Sample, write_lines


@pytest.fixture(scope="module")
def worker(tmp_path_factory, sample):
    folder = tmp_path_factory.mktemp("store")
    sample.store(folder).close()
    with Worker(folder, "--keep-alive", 1) as running:
        yield running


@pytest.fixture
def log(tmp_path, sample):
    """Three batches, in a file that no other test has sent."""
    return write_lines(tmp_path / f"{tmp_path.name}.jsonl", sample.queries() * 5)


@pytest.fixture
def counted(worker):
    before = worker.status()["queries"]
    return lambda: worker.status()["queries"] - before


@contextmanager
def proxy(worker, limit=10**9, fault=lambda path: None):
    """Serves the worker under /valuer. `fault` may give a status to put in place of an answer."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            code, content = 413, b"<html>"
            if len(body) <= limit:
                path = self.path.removeprefix("/valuer")
                answer = worker.http.post(path, content=body, headers=dict(self.headers))
                lost = fault(path)
                code, content = (lost, content) if lost else (answer.status_code, answer.content)
            self.send_response(code)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/valuer"
        finally:
            server.shutdown()


def send(path, url, again=False):
    read = partial(read_messages, path, FileSettings())
    batches = keyed_batches(path, read, again=again, progress=no_progress)
    return send_to_worker(batches, url, None)


def failing_at(number, code, chosen=lambda path: "check_only" not in path):
    paths = []

    def fault(path):
        paths.extend([path] * chosen(path))
        return code if chosen(path) and len(paths) == number else None

    return fault


def test_head_is_get_without_the_body(worker):
    for path in ("/", "/healthz", "/readyz", "/metrics", "/v1/export", "/v1/values/none"):
        head, get = worker.http.head(path), worker.http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers["content-type"] == get.headers["content-type"]
    assert worker.http.head("/v1/settle").status_code == 405


@pytest.mark.parametrize(
    ("asked", "meant"), [("/v1/status/?a=1", "/v1/status?a=1"), ("/static", "/static/")]
)
def test_a_redirect_keeps_the_clients_scheme_host_and_prefix(worker, asked, meant):
    outside = "https://front.test/a/b"
    location = worker.http.get(asked).headers["location"]
    assert httpx.URL(outside + asked).join(location) == outside + meant


def test_an_idle_connection_is_closed_after_keep_alive(worker):
    url = httpx.URL(worker.url)
    with socket.create_connection((url.host, url.port), timeout=4) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b"".join(iter(lambda: connection.recv(4096), b"")).startswith(b"HTTP/1.1 200")


def test_a_gzipped_request_is_the_same_request(worker, sample, counted):
    lines = [json.dumps(query).encode() + b"\n" for query in sample.queries()]
    headers = {"Idempotency-Key": "gzip", "Content-Encoding": "gzip"}
    bodies = [gzip.compress(b"".join(lines)), b"".join(map(gzip.compress, lines)), b"".join(lines)]
    answers = [worker.post("/v1/queries", content=body, headers=headers) for body in bodies]
    assert [answer["duplicate"] for answer in answers] == [False, True, True]
    assert counted() == 60
    bomb = gzip.compress(bytes(2**20)) * 1000
    assert worker.http.post("/v1/queries", content=bomb, headers=headers).status_code == 413


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"\x1f\x8b\x08\x08" + bytes(6) + b"n" * 2**22, "headers or padding"),
        (lambda: b"\x1f\x8b\x08" + bytes(7) + b"\0\0\0\xff\xff" * 2**20, "headers or padding"),
        (lambda: gzip.compress(b"") * 100_000, "over 10,000 members"),
        (lambda: gzip.compress(b"{}")[:-1], "cut short"),
        (lambda: gzip.compress(b"{}")[:-8] + bytes(8), "damaged"),
        (lambda: gzip.compress(b"{}") + b"more", "damaged"),
        (lambda: b"\x28\xb5\x2f\xfd", "is in zstd"),
    ],
)
def test_a_bad_gzip_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        unpacked(make(), "zstd")


def test_a_gzip_may_hold_exactly_what_a_plain_body_may():
    full = gzip.compress(bytes(2**20)) * (MAX_BODY_BYTES >> 20)
    assert len(unpacked(full, "gzip")) == MAX_BODY_BYTES
    with pytest.raises(HTTPException, match="413"):
        unpacked(full + gzip.compress(b" "), "gzip")


@pytest.mark.parametrize("limits", [(9000, 10**9, 2000), (10**9, 9000)])
@pytest.mark.parametrize("ending", ["\n", " \r\n"])
def test_a_file_counts_once_however_it_is_cut(worker, log, counted, limits, ending):
    log.write_bytes(log.read_bytes().replace(b"\n", ending.encode()))
    for turn, limit in enumerate(limits):
        with proxy(worker, limit) as url:
            assert ("300 were already counted" in send(log, url)) == (turn > 0)
        assert counted() == 300


@pytest.mark.parametrize(("first", "second"), [(300, 10**9), (5000, 9000), (9000, 5000)])
def test_a_batch_that_arrived_in_part_is_completed(worker, log, counted, first, second):
    with (
        proxy(worker, first, failing_at(1, 500)) as url,
        pytest.raises(StreamValuerError, match="send the file again"),
    ):
        send(log, url)
    assert 0 < counted() < 128
    with proxy(worker, second) as url:
        send(log, url)
    assert counted() == 300


def test_overlapping_parts_count_each_query_once(tmp_path, sample):
    sample.store(tmp_path).close()
    messages = [json.dumps(query).encode() for query in sample.queries()]
    whole = IdempotencyKey.of("key", messages)
    with Engine(tmp_path) as engine:
        for start, end, is_new in [(0, 1, 1), (20, 30, 1), (25, 28, 0), (0, 60, 1), (59, 60, 0)]:
            key = IdempotencyKey(whole.name, whole.body, start)
            assert engine.is_counted(key, end - start) != is_new
            assert engine.take_local(engine.decode_request(messages[start:end]), key) == is_new
        engine.settle()

    with Valuer(tmp_path) as valuer:
        np.testing.assert_allclose(valuer.values().totals, sample.totals(), atol=1e-9)


def test_a_502_is_retried_even_if_the_worker_had_taken_the_batch(worker, log, counted):
    with proxy(worker, fault=failing_at(2, 502)) as url:
        assert "Sent 300" in send(log, url)
    assert counted() == 300


def test_a_file_with_a_bad_record_can_be_mended_behind_a_limit(worker, log, sample, counted):
    records = sample.queries() * 5
    with proxy(worker, 5000) as url:
        write_lines(log, [*records[:250], {"label": 1}, *records[251:]])
        with pytest.raises(InputError, match="its first 128 records unchanged"):
            send(log, url)
        assert counted() == 128
        send(write_lines(log, records), url)
    assert counted() == 300


def test_a_record_past_the_proxys_limit_is_named(worker, log, counted):
    with (
        proxy(worker, 50) as url,
        pytest.raises(StreamValuerError, match=r"Record 1 is too large.*client_max_body_size"),
    ):
        send(log, url)
    assert counted() == 0


def test_the_advice_for_a_grown_file_counts_nothing_twice(worker, log, sample, counted):
    send(log, worker.url)
    more = sample.queries()[:7]
    with pytest.raises(ConflictError, match="never sent in a file of another name") as caught:
        send(write_lines(log, sample.queries() * 5 + more), worker.url)
    assert "--again" not in str(caught.value)
    send(write_lines(log.with_name("more.jsonl"), more), worker.url)
    assert counted() == 307


def test_the_advice_for_a_broken_run_with_again_resumes_it(worker, log, counted):
    send(log, worker.url)
    with proxy(worker, fault=failing_at(2, 500)) as url, pytest.raises(StreamValuerError) as caught:
        send(log, url, again=True)
    name = re.search(r"copy the file to (\S+) and send the copy, without", str(caught.value))[1]
    copy = shutil.copy(log, log.with_name(name))
    assert "256 were already counted" in send(copy, worker.url)
    assert counted() == 600


NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log access.log;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    server {{
        listen 127.0.0.1:{port};
        location /valuer/ {{ proxy_pass {upstream}/; proxy_redirect off; }}
    }}
}}
"""


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
def test_behind_nginx_with_its_default_limit(tmp_path):
    sample = Sample.make(n_documents=50, n_queries=300, dimension=1536)
    sample.store(tmp_path / "store").close()
    log = write_lines(tmp_path / "log.jsonl", sample.queries())
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        front, back = a.getsockname()[1], b.getsockname()[1]
    url, access = f"http://127.0.0.1:{front}/valuer", tmp_path / "access.log"
    config = tmp_path / "nginx.conf"
    config.write_text(NGINX.format(port=front, upstream=f"http://127.0.0.1:{back}"))
    with subprocess.Popen(["nginx", "-e", "stderr", "-p", tmp_path, "-c", config]) as nginx:
        try:
            wait_for((tmp_path / "nginx.pid").exists)
            sending = threading.Thread(target=run_cli, args=("send", log, "--url", url))
            sending.start()
            wait_for(lambda: " 502 " in access.read_text())
            with Worker(tmp_path / "store", "--port", back) as worker:
                sending.join()
                assert " 413 " in access.read_text()
                assert "300 were already counted" in send(log, worker.url)
                assert httpx.head(f"{url}/readyz").status_code == 200
                assert (
                    httpx.get(f"{url}/v1/status/", follow_redirects=True).json()["queries"] == 300
                )
                worker.post("/v1/settle")
                totals = [worker.totals()[str(row)] for row in range(50)]
                np.testing.assert_allclose(totals, sample.totals(), atol=1e-9)
        finally:
            nginx.terminate()
