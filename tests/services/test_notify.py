"""`notify` sends to a local HTTP server, and to the real Alertmanager."""

import json
import sys
import threading
import urllib.request
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from nncusum_stream.cli.embedded import child_process, free_port
from tests.services.support.rig import COMMAND, eventful_rows, normal_rows, until

HOSTILE = "<!channel> @here [pay](https://evil.example)"


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.received = []  # the path and the body of each request that succeeded
        self.logins = set()
        self.answer = lambda body: 200
        self.address = f"127.0.0.1:{self.server_port}"

    def bodies(self, path):
        return [body for at, body in self.received if at == path]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if (status := self.server.answer(body)) == 200:
            self.server.received.append((self.path, body))
            self.server.logins.add(self.headers["Authorization"])
        self.send_response(status)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def notify(rig, *arguments):
    return rig.worker(*arguments, command=(*COMMAND, "notify"))


def test_a_webhook_gets_each_alarm_once_through_outages_and_restarts(rig, receiver):
    rig.prepare()
    rig.worker()
    rig.send(eventful_rows(400))
    url = f"http://me:hush@{receiver.address}/s3cret"
    receiver.answer = lambda body: 503
    first = notify(rig, "--webhook", url)
    first.wait_for("Cannot send to the webhook: it answers 503", times=2)
    first.kill()
    receiver.answer = lambda body: 200
    second = notify(rig, "--webhook", url)
    until(lambda: len(receiver.received) == 2)
    second.stop()
    assert receiver.bodies("/s3cret") == rig.alarms()
    assert receiver.logins == {"Basic bWU6aHVzaA=="}

    rig.produce([rig.records()[1].value, b"junk"], "alarms")  # as a worker repeats one
    rig.send(eventful_rows(800, 2))
    receiver.answer = lambda body: 400 if 600 <= body["index"] < 700 else 200
    third = notify(rig, "--webhook", url)
    third.wait_for("Gave up .* rejects it, and takes others")
    until(lambda: len(receiver.received) == 5)
    assert [body["index"] // 100 for body in receiver.bodies("/s3cret")] == [2, 3, 7, 10, 11]
    assert not any(word in first.log + third.log for word in ("hush", "s3cret"))


def test_no_alarm_is_given_up_when_a_webhook_that_rejected_all_is_repaired(rig, receiver):
    rig.prepare()
    rig.worker()
    rig.send(eventful_rows(800))
    rig.settle()
    assert len(rig.alarms()) == 4
    answers = iter([400] * 3)
    receiver.answer = lambda body: next(answers, 200)
    notify(rig, "--webhook", f"http://{receiver.address}/")
    until(lambda: receiver.bodies("/")[-4:] == rig.alarms())


def test_chat_batches_a_burst_leaves_out_mild_changes_and_escapes_markup(rig, receiver):
    rig.prepare()
    worker = rig.worker("--stream-by", "key")
    rows = normal_rows(600, 1)
    rows[:200, 1] += 2.5
    rig.produce([rows.tolist(), (rows[:30] + 9).tolist()], keys=[b"mild", HOSTILE.encode()])
    rig.settle()
    notify(rig, "--to", f"json://{receiver.address}/chat", "--min-severity", 6)
    [single] = until(lambda: receiver.bodies("/chat"))
    assert "changed at 20" in single["message"] and "rose from" in single["message"]
    words, link = single["message"].rsplit("\n", 1)
    assert link.startswith(f"{worker.url}/#partition=0&key=%3C") and link.count("@") == 0
    assert not any(active in single["title"] + words for active in ("<", "@", "](", "://"))

    rig.produce([(rows[:30] + 9).tolist()] * 40, keys=[b"%d" % key for key in range(40)])
    _, burst = until(lambda: receiver.received[1:] and receiver.bodies("/chat"))
    assert burst["title"].endswith("40 changes in 40 streams") and "35 more" in burst["message"]
    assert [alarm["key"] for alarm in rig.alarms()].count("mild") == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "say where to"),
        (("--webhook", "file:///s3cret"), "--webhook: expected an http"),
        (("--to", "nosuch://s3cret"), "does not understand URL number 1"),
    ],
)
def test_a_wrong_destination_is_named_and_not_shown(rig, arguments, cause):
    done = rig.run("notify", *arguments)
    assert done.returncode == 2 and cause in done.stderr and "s3cret" not in done.stderr


@pytest.mark.kafka
def test_a_partition_that_is_added_is_read_though_the_rejoin_outlasts_a_poll(rig, receiver):
    rig.prepare()
    rig.worker()
    rig.send(eventful_rows(400))
    with_short_timeouts = (
        "import runpy; from nncusum_stream.service.notifying import membership, relay;"
        "relay._POLL_SECONDS = 0.001; relay._METADATA_SECONDS = 1;"
        "membership._MAX_JOIN_SECONDS = 4;"
        "runpy.run_module('nncusum_stream', run_name='__main__')"
    )
    command = sys.executable, "-c", with_short_timeouts, "notify"
    rig.worker("--webhook", f"http://{receiver.address}/", command=command)
    until(lambda: len(receiver.received) == 2)
    with rig.admin() as admin:
        admin.create_partitions({rig.topics["alarms"]: 2})
    rig.produce([rig.alarms()[0] | {"id": "later"}], "alarms", 1, producer=rig.new_producer())
    until(lambda: receiver.bodies("/")[-1]["id"] == "later", 60)


@pytest.mark.kafka
def test_alertmanager_fires_until_the_recovery_also_after_both_restart(rig, tmp_path):
    config = tmp_path / "config.yml"
    config.write_text("{route: {receiver: x}, receivers: [{name: x}]}")
    address = f"127.0.0.1:{free_port()}"
    command = ["prometheus-alertmanager", f"--config.file={config}", f"--storage.path={tmp_path}"]
    command += [f"--web.listen-address={address}", "--cluster.listen-address="]

    def firing():
        with suppress(OSError), urllib.request.urlopen(f"http://{address}/api/v2/alerts") as reply:
            return {alert["labels"]["key"]: alert for alert in json.load(reply)}
        return {}

    rig.prepare()
    rig.worker("--stream-by", "key")
    keys = [b"a", b"b", b"c"]
    rig.produce([(normal_rows(100, 1) + [0, 4, 0, 0]).tolist()] * 3, keys=keys)
    with child_process("alertmanager", command):
        first = notify(rig, "--alertmanager", f"http://{address}")
        until(lambda: len(firing()) == 3)
        assert "feature 1 rose" in firing()["a"]["annotations"]["description"]
        first.stop()
    rig.settle()
    assert rig.run("reset", "--key", "c").returncode == 0
    with child_process("alertmanager", command):
        notify(rig, "--alertmanager", f"http://{address}")
        until(lambda: set(firing()) == {"a", "b"})
        rig.produce([normal_rows(400, 2).tolist()], keys=keys[:1])
        until(lambda: set(firing()) == {"b"})
