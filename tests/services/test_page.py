"""The live page of a real worker. Set SCREENSHOTS to a folder to keep pictures of it."""

import base64
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from nncusum_stream.cli.embedded import free_port
from nncusum_stream.cli.parser import parser
from nncusum_stream.service.monitoring.advice import connection_flags, secret_variables
from nncusum_stream.service.settings import Client
from tests.services.support.rig import normal_rows, until

HOSTILE = '<img src=x onerror="document.title=1">'
_QUIET = "--disable-background-networking", "--disable-component-update", "--disable-sync"


def test_the_token_guards_all_but_the_probes_and_logs_can_be_json(rig):
    worker = rig.worker("--log-format", "json", NNCUSUM_WEB_TOKEN="open-sesame")
    basic = f"Basic {base64.b64encode(b'anyone:open-sesame').decode()}"
    for path in "/", "/status", "/metrics":
        headers = "", "Bearer wrong", "Basic ?", "Bearer open-sesame", basic
        assert [worker.get(path, Authorization=h)[0] for h in headers] == [401, 401, 401, 200, 200]
    refusal = requests.get(worker.url, timeout=60)
    assert (refusal.status_code, refusal.headers["X-Content-Type-Options"]) == (401, "nosniff")
    until(lambda: worker.get("/readyz") == worker.get("/healthz") == (200, "ok\n"))
    assert {json.loads(line)["level"] for line in worker.log.splitlines()} == {"info"}


IMPATIENT = """
from nncusum_stream.cli.main import main
from nncusum_stream.service.monitoring import watchdog
watchdog.STALLED_SECONDS = 1
main(["worker"])
"""


@pytest.mark.kafka
def test_liveness_notices_a_stalled_agent_and_its_recovery(rig):
    worker = rig.worker(command=[sys.executable, "-c", IMPATIENT])
    worker.wait_for("is ours")
    rig.redis.client_pause(6000)
    until(lambda: "agent is stalled" in worker.get("/healthz")[1])
    assert worker.get("/healthz")[0] == 503
    until(lambda: worker.get("/healthz") == worker.get("/readyz") == (200, "ok\n"))


NAMES = ["flow", "<b>heat</b>", "load", "amps"]
expect.set_options(timeout=60_000)
within_15_seconds = {"timeout": 15_000}


def named(rows):
    return [dict(zip(NAMES, row, strict=True)) for row in rows.tolist()]


@pytest.fixture
def page():
    """A browser's page. It must raise no error, and fetch only from loopback."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)
        page, faults, requests = browser.new_page(timezone_id="Asia/Tokyo"), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: requests.append(request.url))
        yield page
        browser.close()
    assert not faults and all(url.startswith("http://127.0.0.1:") for url in requests)


def look(page, name):
    """Check that the page fits a phone and a desk, and that its controls suit a finger."""
    for width in 380, 1200:
        page.set_viewport_size({"width": width, "height": 760})
        page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
        for control in page.locator(":is(.tab, button, input, select):visible").all():
            assert width > 380 or control.bounding_box()["height"] >= 44
        if folder := os.environ.get("SCREENSHOTS"):
            page.wait_for_timeout(1200)
            page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)


def paste(rig, command):
    """Run a command in a shell that has none of the pipeline's variables."""
    env = {name: value for name, value in rig.env.items() if not name.startswith("NNCUSUM_")}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    subprocess.run(command, shell=True, env=env, check=True, timeout=60)


@pytest.mark.kafka
def test_the_page_from_no_reference_through_an_incident_to_a_crowd(rig, page):
    worker = rig.worker("--stream-by", "key", "--arl", 1e8)
    assert worker.get("/status", Host="elsewhere.example")[0] == 403
    page.goto(worker.url)
    expect(page.locator("#states")).to_have_text("1 waiting for reference")
    rig.produce([named(normal_rows(120, 9))], "reference")
    expect(page.locator("#reference")).to_contain_text("it has 120 rows, and needs 200")
    look(page, "empty")

    rig.produce([named(normal_rows(1000))], "reference")
    keys = [b"pump-1", b"pump-2", HOSTILE.encode()]
    rig.produce([named(normal_rows(1500, seed)) for seed in (1, 2, 3)], keys=keys)
    expect(page.locator("#states")).to_have_text("3 watching")
    page.click("#streams a:has-text('pump-1')")
    expect(page.locator("#charts canvas")).to_have_count(4)
    look(page, "calm")

    rig.produce([named(normal_rows(900, 4) + [0, 2, 0, 0])], keys=keys[2:])
    rig.produce([b"junk"] * 2, keys=[b"pump-1", b"never-good"])
    expect(page.locator("#states")).to_have_text("2 bad records1 changed1 watching")
    expect(page.locator("#letters")).to_contain_text(re.compile("2 syntax: It cannot be .*junk"))
    rig.produce([named(normal_rows(40, 5) + [6, 0, 0, 0]), named(normal_rows(9))], keys=keys[1::-1])
    expect(page.locator("#streams a").last).to_contain_text("watchingpump-1")
    expect(page.locator("#open")).to_contain_text(
        re.compile(r"Began .* GMT\+9 .*heat</b> rose from")
    )
    page.click("#open a:has-text('heat')")
    expect(page.locator("#title")).to_contain_text(HOSTILE)
    expect(page.locator("figcaption").first).to_have_text("<b>heat</b>")
    assert page.locator("img, b").count() == 0
    detail = json.loads(worker.get(f"/stream?{page.url.partition('#')[2]}")[1])
    values = np.array(detail["features"][0]["values"])
    assert detail["rows"][0] < 1500 < detail["shown"] < detail["rows"][-1]
    assert values[-50:].mean() > 1.5 > values[:50].mean() + 1
    assert worker.get("/stream?partition=x")[0] == 400

    accept, label = page.locator("#remedy code").all_inner_texts()
    paste(rig, label)
    expect(page.locator("#incident .label")).to_have_text("its name")
    look(page, "changed")
    paste(rig, accept)
    expect(page.locator("#past")).to_contain_text(re.compile("its name.*ended: accepted"))
    page.click("#open a")
    expect(page.locator("#title")).to_contain_text("pump-2")
    paste(rig, page.locator("#remedy code").first.inner_text())
    expect(page.locator("#open")).to_contain_text("Accept is pending")
    page.click("text=Close")

    rig.produce(named(normal_rows(9997, 5)), keys=[b"valve-%d" % k for k in range(9997)])
    expect(page.locator("#states")).to_contain_text("1 changed9,999 watching", timeout=180_000)
    scores = [stream["score"] for stream in json.loads(worker.get("/status")[1])["streams"]]
    assert len(scores) == 50 and scores == sorted(scores, reverse=True)
    expect(page.locator("#streams a").first).to_contain_text("pump-2")
    page.fill("#find", " valve-1234 ")
    expect(page.locator("#streams li")).to_have_count(1)


def line_pieces(page):
    """Return the number of separate stretches in which the first chart's line is drawn."""
    return page.evaluate("""() => {
        const canvas = document.querySelector("#charts canvas"), {width, height} = canvas;
        const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
        const isBlue = (at) => data[at + 3] > 100 && data[at + 2] > data[at] + 80;
        const rows = [...Array(height).keys()];
        const hasLine = (x) => +rows.some((y) => isBlue(4 * (y * width + x)));
        return [...Array(width).keys()].map(hasLine).join("").split(/0+/).filter(Boolean).length;
    }""")


@pytest.mark.kafka
def test_a_refresh_keeps_clicks_and_selections_and_charts_show_gaps_and_the_theme(rig, page):
    rig.prepare()
    worker = rig.worker("--stream-by", "key", "--silence-after", 2)
    start = int(1000 * time.time()) - 600_000
    for index, row in enumerate(
        normal_rows(200, 1) + [0, 6, 0, 0] * (np.arange(200) > 180)[:, None]
    ):
        at = start + 1000 * index + 200_000 * (index >= 100)
        rig.producer.send(rig.topics["observations"], b"%r" % row.tolist(), b"a", timestamp_ms=at)
    page.goto(worker.url)
    expect(page.locator("#states")).to_have_text("1 changed1 silent")
    until(lambda: worker.metric('streams{state="changed"}') == 1)

    box = page.locator("#streams strong").bounding_box()
    page.mouse.move(box["x"] + 2, box["y"] + 5)
    page.mouse.down()
    rig.produce([(normal_rows(30) + 20).tolist()], keys=[b"0"])  # which ranks before it
    until(lambda: len(json.loads(worker.get("/status")[1])["streams"]) == 2)
    page.wait_for_timeout(1500)
    page.mouse.up()
    expect(page.locator("#title")).to_contain_text("silenta")
    expect(page.locator("#charts canvas").first).to_be_visible()
    assert line_pieces(page) == 2
    light = page.evaluate("document.querySelector('canvas').toDataURL()")
    page.emulate_media(color_scheme="dark")
    page.wait_for_function(
        "(old) => document.querySelector('canvas').toDataURL() != old", arg=light
    )
    look(page, "silent")

    page.evaluate("getSelection().selectAllChildren(document.querySelector('#streams .faint'))")
    selected = page.evaluate("String(getSelection())")
    rig.produce([normal_rows(5).tolist()] * 2, keys=[b"0", b"-"])
    expect(page.locator("#streams li")).to_have_count(3)
    assert "read" in selected and page.evaluate("String(getSelection())") == selected


@pytest.mark.kafka
def test_no_badge_stays_green_while_a_service_or_the_worker_hangs(rig, page):
    rig.prepare()
    rig.send(normal_rows(10))
    worker = rig.worker()
    page.goto(f"{worker.url}/#partition=0")
    green = page.locator(".state.watching")
    expect(green).to_have_count(3)
    hanging = {
        "Redis": rig.services.store.child,
        "Kafka": rig.services.kafka.child,
        "worker": worker,
    }
    for name, child in hanging.items():
        child.process.send_signal(signal.SIGSTOP)
        try:
            expect(page.locator("#troubles")).to_contain_text(name, **within_15_seconds)
            assert not green.count()
        finally:
            child.process.send_signal(signal.SIGCONT)
        if child is not worker:  # which may have to join the group again
            expect(green).to_have_count(3, **within_15_seconds)


@pytest.mark.kafka
def test_readiness_does_not_flap_while_each_retry_meets_the_same_fault(rig):
    rig.prepare()
    worker = rig.worker("--schema-registry", f"http://127.0.0.1:{free_port()}")
    rig.produce([b"\0\0\0\0\1avro"])
    worker.wait_for("Holding back")
    claims = worker.log.count("is ours")
    while worker.log.count("is ours") < claims + 2:
        assert worker.get("/readyz")[0] == 503
        assert "Resumed" not in worker.log


def test_a_command_of_the_page_has_the_connection_and_no_secret(tmp_path):
    (secret := tmp_path / "pass word").write_text("hush")
    given = {"broker": "a:1,b:2", "alarms_topic": "pages", "tls": True, "sasl_username": "-me"}
    settings = Client(**given, sasl_password_file=secret, redis="rediss://me:hush@r:1/2")
    flags = connection_flags(settings)
    assert "hush" not in flags and secret_variables(settings) == ["NNCUSUM_REDIS_PASSWORD"]
    values = vars(parser().parse_args(["status", *shlex.split(flags)]))
    pasted = Client(**{name: value for name, value in values.items() if name != "command"})
    assert pasted.redis.get_secret_value() == "rediss://me@r:1/2"
    assert pasted.model_dump(exclude={"redis"}) == settings.model_dump(exclude={"redis"})
