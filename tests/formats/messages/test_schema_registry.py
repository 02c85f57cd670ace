"""Bytes from Confluent's own serializer, with a small registry on loopback."""

import base64
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from stream_valuer.formats.messages.json import decode_queries
from stream_valuer.formats.messages.schema_registry import (
    SCHEMA_HEADER,
    RegistryError,
    SchemaRegistry,
)
from stream_valuer.formats.traffic.messages import decode_native, traffic_decoder
from stream_valuer.formats.traffic.native import ServedQuery, as_native
from stream_valuer.model import records
from stream_valuer.settings.served import SourceSettings, TrafficSettings


def record(name, **fields):
    fields = [{"name": key, "type": kind} for key, kind in fields.items()]
    return json.dumps({"type": "record", "name": name, "namespace": "shop", "fields": fields})


SEARCH = record(
    "Search",
    hits={"type": "array", "items": "shop.Hit"},
    best=["null", "shop.Hit"],
    time={"type": "long", "logicalType": "timestamp-millis"},
)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        entry = self.server.entries.get(self.path.partition("?")[0])
        if self.headers["Authorization"] != "Basic " + base64.b64encode(b"me:secret").decode():
            self.answer(401, {"error_code": 401})
        elif not entry and not self.path.startswith("/schemas/ids/"):
            self.answer(404, "no such route")
        else:
            self.answer(200 if entry else 404, entry or {"error_code": 40403})

    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        subject, entries = self.path.split("/")[2], self.server.entries
        entry |= {
            "id": len(entries) + 1,
            "guid": str(uuid.uuid4()),
            "subject": subject,
            "version": 1,
        }
        entries[f"/schemas/ids/{entry['id']}"] = entries[f"/schemas/guids/{entry['guid']}"] = entry
        entries[f"/subjects/{subject}/versions/1"] = entry
        self.answer(200, entry)

    def answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def url():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.entries = {}
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def client(url):
    with SchemaRegistryClient({"url": url, "basic.auth.user.info": "me:secret"}) as client:
        yield client


@pytest.fixture
def registry(url):
    return SchemaRegistry(SourceSettings((), url, "me:secret"))


@pytest.mark.parametrize("in_header", [False, True])
def test_avro_with_references(client, registry, in_header):
    client.register_schema("hit", Schema(record("Hit", id="string"), "AVRO"))
    schema = Schema(SEARCH, "AVRO", [SchemaReference("shop.Hit", "hit", 1)])
    options = {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    context = SerializationContext("searches", MessageField.VALUE, [])
    search = {"hits": [{"id": "a"}, {"id": "b"}], "best": {"id": "a"}, "time": 1_700_000_000_000}
    message = AvroSerializer(client, schema, conf=options)(search, context)
    header = dict(context.headers).get(SCHEMA_HEADER)
    assert bool(header) == in_header
    decoder = traffic_decoder("native", TrafficSettings(ranking_field=("hits.id",)))
    message = (header or b"") + message
    traffic = registry.decode([message, message[:-1], message + b"x"], decoder)
    assert as_native(traffic.records) == [ServedQuery(["a", "b"], time=1_700_000_000)]
    assert ["does not fit" in each.detail for each in traffic.rejections] == [True, True]


def test_avro_queries_with_vectors(client, registry):
    schema = record("Query", vector={"type": "array", "items": "float"}, label="string")
    context = SerializationContext("queries", MessageField.VALUE)
    message = AvroSerializer(client, schema)({"vector": [1, 2], "label": "cat"}, context)
    wanted = records.Schema("euclidean", "classification")
    queries = registry.decode([message], lambda plain: decode_queries(plain, wanted)).queries
    assert (queries.vectors.tolist(), queries.labels) == ([[1, 2]], ["cat"])


def test_framed_json_plain_json_and_unknown_schemas(client, registry):
    number, plain = client.register_schema("json", Schema("{}", "JSON")), b'{"ranking": ["a"]}'
    messages = [b"\0" + number.to_bytes(4) + plain, plain, b"\0\0\0\0\x63" + plain, b"\0\0", None]
    traffic = registry.decode(messages, decode_native)
    assert as_native(traffic.records) == [ServedQuery(["a"])] * 2
    words = ["no schemas/ids/99", "cut short", "empty"]
    assert all(word in each.detail for word, each in zip(words, traffic.rejections, strict=True))


def test_a_plain_404_rejects_a_stray_message_unless_the_url_is_wrong(url, registry):
    strays = [b"\1" + b"stray" * 9, b"\0\xff\xff\xff\xff{}"]
    assert len(registry.decode(strays, decode_native).rejections) == 2
    wrong = SchemaRegistry(SourceSettings((), f"{url}/wrong", "me:secret"))
    for message in (strays[0], b"\0\0\0\0\1{}"):
        with pytest.raises(RegistryError, match="answered 404"):
            wrong.decode([message], decode_native)


def test_a_registry_that_refuses_or_is_down_rejects_nothing(url):
    with HTTPServer(("127.0.0.1", 0), Handler) as closed:
        down = f"http://127.0.0.1:{closed.server_port}"
    for address, words in [(url, "answered 401"), (down, "cannot be reached")]:
        with pytest.raises(RegistryError, match=words):
            SchemaRegistry(SourceSettings((), address, "me:x")).decode(
                [b"\0\0\0\0\1"], decode_native
            )
