"""Schemas are fetched from a registry over mutual TLS, with references and ids in headers."""

import io
import json
import ssl
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest

from nncusum_stream.formats.records import Decoder, UnavailableError
from nncusum_stream.service.pipeline import _registry
from nncusum_stream.service.settings import Settings
from nncusum_stream.tabular.cells import RecordError
from tests.formats.helpers import record
from tests.services.support.certificates import write_certificates

KINDS = [
    {"type": "record", "name": f"plant.{name}", "fields": [{"name": field, "type": "double"}]}
    for name, field in [("Pump", "flow"), ("Fan", "speed")]
]
GUID = uuid.UUID(int=7)
UNION = {
    "schema": json.dumps([kind["name"] for kind in KINDS]),
    "references": [{"name": k["name"], "subject": k["name"], "version": 1} for k in KINDS],
}
ROUTES = {
    "/schemas/ids/1": UNION,
    f"/schemas/guids/{GUID}": UNION,
    **{
        f"/subjects/{k['name']}/versions/1": {"schema": json.dumps(k), "id": n, "version": 1}
        for n, k in enumerate(KINDS, 2)
    },
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(path := self.path.partition("?")[0])
        self.send_response(200 if path in ROUTES else 404)
        self.end_headers()
        self.wfile.write(
            json.dumps(ROUTES.get(path, {"error_code": 40403, "message": ""})).encode()
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    write_certificates(tmp_path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "ca.pem")
    context.load_cert_chain(tmp_path / "server.pem")
    context.verify_mode = ssl.CERT_REQUIRED
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket, server.asked = context.wrap_socket(server.socket, server_side=True), []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        server.settings = {
            "schema_registry": f"https://127.0.0.1:{server.server_port}",
            "schema_registry_ca": tmp_path / "ca.pem",
            "schema_registry_cert": tmp_path / "client.pem",
        }
        yield server
        server.shutdown()


def decoder(settings):
    return Decoder(registry=_registry(Settings(**settings)))


@pytest.mark.parametrize("start", [b"\0\0\0\0\1", b"\1" + GUID.bytes])
def test_a_union_of_referenced_schemas_is_read_wherever_its_id_is(server, start):
    fastavro.schemaless_writer(data := io.BytesIO(), KINDS, {"speed": 3.0})
    records = (
        record(start + data.getvalue()),
        record(data.getvalue(), [("__value_schema_id", start)]),
    )
    assert list(map(decoder(server.settings).decode, records)) == [{"speed": 3.0}] * 2


def test_an_unknown_id_is_asked_for_once(server):
    decode = decoder(server.settings).decode
    for _ in range(3):
        with pytest.raises(RecordError, match="lacks schema 9"):
            decode(record(b"\0\0\0\0\x09data"))
    assert len(server.asked) == 1


@pytest.mark.parametrize("lacking", ["schema_registry_ca", "schema_registry_cert"])
def test_without_either_certificate_records_wait(server, lacking):
    with pytest.raises(UnavailableError):
        decoder(server.settings | {lacking: None}).decode(record(b"\0\0\0\0\1data"))
