"""SASL/OAUTHBEARER against the real broker, with tokens that last a few seconds."""

import base64
import json
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import numpy as np
import pytest

from nncusum_stream.service.clients.tokens import TokenError, tokens_for, tokens_from
from nncusum_stream.service.settings import Client, build
from tests.services.support.rig import eventful_rows, until

SECRET = "s3cret: of+the client"
LIFE = 4  # seconds


def unsigned_token(life=LIFE):
    claims = {"sub": "app", "iat": time.time() - 1, "exp": time.time() + life}
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return "".join(base64.urlsafe_b64encode(part).rstrip(b"=").decode() + "." for part in parts)


def as_msk_signs():
    return unsigned_token(), 1000 * (time.time() + LIFE)


def expired():
    return unsigned_token(-0.5)


class Provider(BaseHTTPRequestHandler):
    """A token endpoint that takes the client in the form, and not as basic authentication."""

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        is_known = form.get("client_secret") == [SECRET] and form["scope"] == ["kafka"]
        answer = {"error": "invalid_client"}
        if is_known:
            self.server.issued.append(unsigned_token())
            answer = {"access_token": self.server.issued[-1], "expires_in": LIFE}
        self.send_response(200 if is_known else 401)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def provider():
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        server.issued = []
        server.settings = {
            "oauth_token_url": f"http://127.0.0.1:{server.server_port}/token",
            "oauth_client_id": "app",
            "oauth_client_secret": SECRET,
            "oauth_scope": "kafka",
        }
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def log_in(rig, **settings):
    settings |= {"broker": rig.services.sasl_broker, "tls_ca": rig.services.folder / "ca.pem"}
    return {f"NNCUSUM_{name.upper()}": str(value) for name, value in settings.items()}


def work_past_an_expiry(rig):
    rows = eventful_rows(800)
    rig.send(rows[:400])
    rig.settle()
    time.sleep(LIFE + 1)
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


def test_one_token_serves_many_and_a_refusal_is_told_without_the_secret(provider):
    tokens = tokens_for(Client(**provider.settings))
    assert tokens.token() in provider.issued
    wrong = tokens_for(Client(**provider.settings | {"oauth_client_secret": "wrong"}))
    with pytest.raises(TokenError, match=r"/token answered 401 invalid_client$"):
        wrong.token()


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
    ("given", "words"),
    [
        ({"sasl_mechanism": "OAUTHBEARER"}, "either --oauth-provider or all of"),
        ({"oauth_client_id": "app"}, "either --oauth-provider or all of"),
        ({"oauth_token_url": "http://login.example/token"}, "expected an https:// URL"),
    ],
)
def test_incomplete_or_unsafe_settings_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        build(Client, given)
