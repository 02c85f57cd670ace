"""Tokens, and what stands in for them."""

import pytest

from stream_valuer import InputError
from stream_valuer.settings import ServeSettings
from stream_valuer.web.access import check_access_settings
from tests.support.processes import Worker

TOKENS = {"STREAM_VALUER_TOKEN": "full-secret", "STREAM_VALUER_READ_TOKEN": "read-secret"}
PUBLIC = {"/", "/healthz", "/readyz", "/openapi.json"}


def operations(worker):
    for path, methods in worker.get("/openapi.json")["paths"].items():
        if path not in PUBLIC:
            yield from ((method.upper(), path.replace("{id}", "1")) for method in methods)


def test_every_route_with_data_needs_the_right_token(tmp_path, sample):
    sample.store(tmp_path).close()
    with Worker(tmp_path, env=TOKENS) as worker:

        def code(method, path, token):
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            return worker.http.request(method, path, headers=headers).status_code

        checked = list(operations(worker))
        assert len(checked) > 12
        for method, path in checked:
            assert code(method, path, None) == code(method, path, "full-secre") == 401, path
            assert (code(method, path, "read-secret") == 403) == (method != "GET"), path
            assert code(method, path, "full-secret") in (200, 422), path
        assert {code("GET", path, None) for path in PUBLIC} == {200}
        assert "secret" not in worker.log


def test_other_origins_cannot_use_a_tokenless_service(tmp_path, sample):
    sample.store(tmp_path).close()
    with Worker(tmp_path) as worker:
        for headers in (
            {"Origin": "http://elsewhere.test"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Host": "rebound.test", "Origin": "http://rebound.test"},
        ):
            for method, path in operations(worker):
                response = worker.http.request(method, path, headers=headers)
                assert response.status_code == 403, (path, headers)
                assert "access-control-allow-origin" not in response.headers
        assert worker.post("/v1/queries", sample.queries(), headers={"Origin": worker.url})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"host": "0.0.0.0"}, "--allow-anonymous"),
        ({"host": "", "token": ""}, "--allow-anonymous"),
        ({"read_token": "r"}, "full token"),
        ({"token": "ends in a newline\n"}, "printable"),
    ],
)
def test_unsafe_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        check_access_settings(ServeSettings(**settings))
