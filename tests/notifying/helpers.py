"""Alarm records, and a local HTTP server that stands for the services which receive them."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from nncusum_stream.formats.alarm_records import AlarmRecord


def alarm_fields(number, key="a", kind="change", **others):
    levels = {"reference_level": 1, "reference_spread": 1, "recent_level": 5, "recent_spread": 1}
    feature = {"name": "flow", "share": 1, "moved": "up", **levels}
    rows = dict.fromkeys(("offset", "index", "change_index"), number)
    fields = {"id": f"t:0:{number}", "kind": kind, "partition": 0, "threshold": 1, "key": key}
    return {**fields, **rows, "features": [feature] * (kind == "change"), **others}


def alarm(number, key="a", kind="change", **others):
    value = json.dumps(alarm_fields(number, key, kind, **others)).encode()
    return AlarmRecord.parse(SimpleNamespace(value=value, key=None, partition=0, offset=number))


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.received = []  # the path and the body of each request that succeeded
        self.logins = set()
        self.answer = lambda body: 200  # or a status with headers
        self.address = f"127.0.0.1:{self.server_port}"

    def bodies(self, path):
        return [body for at, body in self.received if at == path]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        answer = self.server.answer(body)
        status, headers = answer if isinstance(answer, tuple) else (answer, {})
        if status < 300:
            self.server.received.append((self.path, body))
            self.server.logins.add(self.headers["Authorization"])
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b'{"requestId": "1"}')

    def log_message(self, *_):
        pass


@contextmanager
def serving():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
