"""SASL/OAUTHBEARER: the token exchange, and logging in to a real broker with short-lived tokens."""

import base64
import json
import logging
import ssl
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

import numpy as np
import pytest

from nncusum_stream.service.clients import tokens as tokens_module
from nncusum_stream.service.clients.tokens import tokens_for, tokens_from
from nncusum_stream.service.errors import TokenError
from nncusum_stream.service.settings import Client, build
from tests.services.support.certificates import write_certificates
from tests.services.support.rig import eventful_rows, until

SECRET = "s3cret: of+the client"
LIFETIME = 4  # seconds


def unsigned_token(lifetime=LIFETIME):
    claims = {"sub": "app", "iat": time.time() - 1, "exp": time.time() + lifetime}
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return "".join(base64.urlsafe_b64encode(part).rstrip(b"=").decode() + "." for part in parts)


def as_msk_signs():
    return unsigned_token(), 1000 * (time.time() + LIFETIME)


def expired():
    return unsigned_token(-0.5)


class Provider(BaseHTTPRequestHandler):
    """A token endpoint that takes the client in the form, and not as basic authentication.

    If its server has a `reply`, it sends those bytes instead.
    """

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.server.requests.append((self.headers["Authorization"], form))
        time.sleep(self.server.delay)
        if self.server.reply is not None:
            self.wfile.write(self.server.reply)
            return
        is_known = form.get("client_secret") == [SECRET] and form["scope"] == ["kafka"]
        answer = {"error": "invalid_client"}
        if is_known:
            self.server.issued.append(unsigned_token())
            answer = {"access_token": self.server.issued[-1], "expires_in": LIFETIME}
        self.send_response(200 if is_known else 401)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def do_GET(self):
        self.server.requests.append((self.headers["Authorization"], {}))

    def log_message(self, *_):
        pass


@contextmanager
def token_endpoint(certificate=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        scheme = "https" if certificate else "http"
        server.issued, server.requests = [], []
        server.reply = None
        server.delay = 0
        server.settings = {
            "oauth_token_url": f"{scheme}://127.0.0.1:{server.server_port}/token",
            "oauth_client_id": "app",
            "oauth_client_secret": SECRET,
            "oauth_scope": "kafka",
        }
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def provider():
    with token_endpoint() as server:
        yield server


def http_reply(status, body):
    return f"HTTP/1.0 {status}\r\n\r\n{json.dumps(body)}".encode()


def fetch_token(provider, **settings):
    return tokens_for(Client(**provider.settings | settings)).token()


def log_in(rig, **settings):
    settings |= {"broker": rig.services.sasl_broker, "tls_ca": rig.services.folder / "ca.pem"}
    return {f"NNCUSUM_{name.upper()}": str(value) for name, value in settings.items()}


def work_past_an_expiry(rig):
    rows = eventful_rows(800)
    rig.send(rows[:400])
    rig.settle()
    time.sleep(LIFETIME + 1)
    rig.send(rows[400:])
    rig.assert_undisturbed()


@pytest.mark.kafka
def test_the_worker_and_the_commands_outlast_their_tokens_and_print_none(rig, provider, tmp_path):
    rig.prepare()
    worker = rig.worker("--log-level", "debug", **log_in(rig, **provider.settings))
    work_past_an_expiry(rig)
    until(lambda: worker.get("/readyz")[0] == 200)
    rig.env |= log_in(rig, oauth_provider=f"{__name__}:as_msk_signs")
    np.save(tmp_path / "rows.npy", eventful_rows(10))
    results = [rig.run("send", tmp_path / "rows.npy"), rig.run("alarms", "--once")]
    assert [result.returncode for result in results] == [0, 0] and "CHANGE" in results[1].stdout
    refused = rig.run("status", "--oauth-provider", f"{__name__}:expired")
    assert refused.returncode == 1 and "did not accept the token" in refused.stderr
    assert len(provider.issued) > 2
    assert not any(secret in worker.log + repr(results) for secret in [SECRET, *provider.issued])


HOST_APP = """
import os, ssl, sys, faust, nncusum_stream
from aiokafka.abc import AbstractTokenProvider
from faust.auth import OAuthCredentials
from tests.services.test_oauth import unsigned_token

class Provider(AbstractTokenProvider):
    async def token(self):
        return unsigned_token()

context = ssl.create_default_context(cafile=sys.argv[2])
app = faust.App(
    os.environ["NNCUSUM_NAME"], broker=f"kafka://{sys.argv[1]}", datadir=sys.argv[3],
    broker_credentials=OAuthCredentials(oauth_cb=Provider(), ssl_context=context),
    web_enabled=False, topic_disable_leader=True,
)
nncusum_stream.attach(app)
faust.Worker(app, loglevel="warning").execute_from_commandline()
"""


@pytest.mark.kafka
def test_attach_takes_the_apps_own_provider(rig, tmp_path):
    rig.prepare()
    arguments = rig.services.sasl_broker, rig.services.folder / "ca.pem", tmp_path
    rig.worker(*arguments, command=[sys.executable, "-c", HOST_APP])
    work_past_an_expiry(rig)


def test_a_token_is_reused_and_no_secret_is_logged(provider, caplog):
    caplog.set_level(logging.DEBUG)
    tokens = tokens_for(Client(**provider.settings))
    assert [tokens.token()] == [tokens.token()] == provider.issued
    basic = provider.requests[0][0].removeprefix("Basic ")
    assert not any(secret in caplog.text for secret in ("s3cret", basic, *provider.issued))
    with pytest.raises(TokenError, match=r"/token answered 401 invalid_client$"):
        fetch_token(provider, oauth_client_secret="wrong")


@pytest.mark.parametrize("audience", [None, "api://kafka"])
def test_the_request_is_that_of_rfc_6749(provider, audience):
    provider.reply = http_reply("200 OK", {"access_token": "opaque"})
    assert fetch_token(provider, oauth_audience=audience) == "opaque"
    [(authorization, form)] = provider.requests
    client = base64.b64decode(authorization.removeprefix("Basic ")).decode()
    assert list(map(unquote_plus, client.split(":"))) == ["app", SECRET]
    assert form.pop("audience", [None]) == [audience]
    assert form == {"grant_type": ["client_credentials"], "scope": ["kafka"]}


def test_a_token_is_renewed_after_four_fifths_of_its_lifetime(provider, monkeypatch):
    provider.reply = http_reply("200 OK", {"access_token": "opaque", "expires_in": "100"})
    tokens = tokens_for(Client(**provider.settings))
    start = time.time()
    for age, requests in (0, 1), (79, 1), (81, 2):
        monkeypatch.setattr(time, "time", lambda age=age: start + age)
        assert tokens.token() == "opaque" and len(provider.requests) == requests


@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_is_not_followed(provider, status):
    provider.reply = http_reply(f"{status} Moved\r\nLocation: /elsewhere", {})
    with pytest.raises(TokenError, match=f"answered {status} and no token"):
        fetch_token(provider)
    assert len(provider.requests) == 1


BAD_REPLIES = {
    "echo in the error": http_reply("400 Bad", {"error": SECRET, "error_description": SECRET}),
    "echo in the reason": http_reply(f"500 {SECRET}", SECRET),
    "echo in the lifetime": http_reply("200 OK", {"access_token": "a", "expires_in": SECRET}),
    "echo as the token": http_reply("200 OK", {"access_token": SECRET}),
    "not HTTP": SECRET.encode(),
    "not an object": http_reply("200 OK", [SECRET]),
    "cut short": http_reply("200 OK\r\nContent-Length: 999", SECRET),
    "too long": http_reply("200 OK", {"access_token": "a" * (1 << 20)}),
    "empty": b"",
}


@pytest.mark.parametrize("reply", BAD_REPLIES.values(), ids=BAD_REPLIES)
def test_a_bad_reply_is_an_error_that_does_not_repeat_it(provider, reply):
    provider.reply = reply
    with pytest.raises(TokenError) as raised:
        fetch_token(provider)
    assert "s3cret" not in str(raised.value)


def test_a_slow_endpoint_times_out(provider, monkeypatch):
    monkeypatch.setattr(tokens_module, "TIMEOUT_SECONDS", 0.1)
    provider.reply = b""
    provider.delay = 0.5
    with pytest.raises(TokenError, match=r"cannot reach .* timed out"):
        fetch_token(provider)


def test_only_the_given_authority_or_else_the_systems_is_trusted(tmp_path, monkeypatch):
    write_certificates(tmp_path)
    authority = tmp_path / "ca.pem"
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(authority))  # it must have no effect
    with token_endpoint(tmp_path / "server.pem") as provider:
        by_name = provider.settings["oauth_token_url"].replace("127.0.0.1", "localhost")
        for settings in (
            {},
            {"oauth_ca": tmp_path / "stranger.pem"},
            {"oauth_ca": authority, "oauth_token_url": by_name},
        ):
            with pytest.raises(TokenError, match="CERTIFICATE_VERIFY_FAILED"):
                fetch_token(provider, **settings)
        assert not provider.requests
        assert fetch_token(provider, oauth_ca=authority) in provider.issued
        monkeypatch.setenv("SSL_CERT_FILE", str(authority))
        assert fetch_token(provider) in provider.issued


def test_while_the_provider_fails_a_token_serves_until_it_expires(monkeypatch):
    now, answers = [1000.0], iter([("first", 1100)])
    monkeypatch.setattr(time, "time", lambda: now[0])
    tokens = tokens_from(lambda: next(answers), {})
    for now[0] in 1000, 1050, 1099:
        assert tokens.token() == "first"
    now[0] = 1101
    with pytest.raises(TokenError, match="the provider raised StopIteration"):
        tokens.token()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sasl_mechanism": "OAUTHBEARER"}, "either --oauth-provider or all of"),
        ({"oauth_client_id": "app"}, "either --oauth-provider or all of"),
        ({"oauth_token_url": "http://login.example/token"}, "expected an https:// URL"),
    ],
)
def test_incomplete_or_unsafe_settings_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        build(Client, settings)
