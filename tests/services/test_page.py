"""The live page of a real worker. Set SCREENSHOTS to a folder to keep pictures of it."""

import base64
import json
import os
import shlex
import shutil
import sys

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.services.support.rig import normal_rows, until

HOSTILE = '<img src=x onerror="document.title=1">'
_QUIET = "--disable-background-networking", "--disable-component-update", "--disable-sync"


def test_the_token_guards_all_but_the_probes_and_logs_can_be_json(rig):
    worker = rig.worker("--log-format", "json", NNCUSUM_WEB_TOKEN="open-sesame")
    basic = f"Basic {base64.b64encode(b'anyone:open-sesame').decode()}"
    for path in "/", "/status", "/metrics":
        headers = "", "Bearer wrong", "Basic ?", "Bearer open-sesame", basic
        assert [worker.get(path, Authorization=h)[0] for h in headers] == [401, 401, 401, 200, 200]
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


@pytest.mark.kafka
def test_the_page_in_a_browser_empty_calm_changed_crowded_and_silent(rig):
    worker = rig.worker("--stream-by", "key", "--arl", 1e8)
    assert worker.get("/status", Host="elsewhere.example")[0] == 403

    def named(rows):
        return [
            dict(zip(["flow", "<b>heat</b>", "load", "amps"], row, strict=True))
            for row in rows.tolist()
        ]

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)
        page, faults, requests = browser.new_page(), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: requests.append(request.url))
        expect.set_options(timeout=60_000)

        def look(name):
            for width in 380, 1200:
                page.set_viewport_size({"width": width, "height": 760})
                assert page.evaluate("document.documentElement.scrollWidth") <= width
                if folder := os.environ.get("SCREENSHOTS"):
                    page.screenshot(path=f"{folder}/{name}-{width}.png")

        page.goto(worker.url)
        expect(page.locator("#states")).to_have_text("1 waiting for reference")
        look("empty")

        rig.produce([named(normal_rows(1000))], "reference")
        keys = [b"pump-1", b"pump-2", HOSTILE.encode()]
        rig.produce([named(normal_rows(1500, seed)) for seed in (1, 2, 3)], keys=keys)
        expect(page.locator("#states")).to_have_text("3 watching")
        look("calm")
        page.click("#streams a >> nth=1")
        expect(page.locator("#title")).to_contain_text("pump-1")
        expect(page.locator("#charts canvas")).to_have_count(4)
        look("calm-stream")

        rig.produce([named(normal_rows(900, 4) + [0, 2, 0, 0]), b"junk"], keys=keys[2:] * 2)
        rig.produce([named(normal_rows(40, 5) + [6, 0, 0, 0])], keys=keys[1:2])
        expect(page.locator("#states")).to_have_text("2 changed1 watching")
        expect(page.locator("#streams li").first).to_contain_text("pump-2")
        expect(page.locator("#alarms")).to_contain_text("<b>heat</b> rose from")
        expect(page.locator("#letters")).to_have_text("1 syntax")
        page.click("#alarms a:has-text('heat')")
        expect(page.locator("#title")).to_contain_text(HOSTILE)
        expect(page.locator("figcaption").first).to_have_text("<b>heat</b>")
        command = shlex.split(page.locator("#remedy code").inner_text())
        assert command[:2] + command[-1:] == ["nncusum-stream", "accept", f"--key={HOSTILE}"]
        assert page.locator("img, b").count() == 0
        look("changed")
        detail = json.loads(worker.get(f"/stream?{page.url.partition('#')[2]}")[1])
        values = np.array(detail["features"][0]["values"])
        assert detail["rows"][0] < 1500 < detail["shown"] < detail["rows"][-1]
        assert values[-50:].mean() > 1.5 > values[:50].mean() + 1
        assert worker.get("/stream?partition=x")[0] == 400
        page.click("text=Close")

        rig.produce(named(normal_rows(9997, 5)), keys=[b"valve-%d" % k for k in range(9997)])
        expect(page.locator("#states")).to_have_text("2 changed9,998 watching", timeout=180_000)
        assert page.locator("#streams li").count() == 50
        look("crowded")
        page.select_option("#sort", "seen")
        expect(page.locator("#streams li").first).to_contain_text("pump-1")
        page.fill("#find", "valve-1234")
        expect(page.locator("#streams li")).to_have_count(1)
        worker.stop()
        expect(page.locator("#troubles")).to_contain_text("does not answer")

        assert rig.run("reset", "--all").returncode == 0
        rig.produce([named(normal_rows(300, 6))], keys=keys[:1])
        port = worker.url.rpartition(":")[2]
        rig.worker("--stream-by", "key", "--arl", 1e8, "--silence-after", 2, "--web-port", port)
        page.fill("#find", "")
        expect(page.locator("#states")).to_have_text("1 silent")
        expect(page.locator("#alarms")).to_contain_text("sent nothing for 2 s")
        look("silent")
        browser.close()
    assert not faults and all(url.startswith(worker.url) for url in requests)
