"""The manual's commands run as they are written, on a small fleet and this test's own services."""

import json
import re
import shlex

import pytest

from tests.cli.fleet import write_fleet
from tests.notifying.helpers import serving
from tests.services.support.rig import COMMAND, ROOT, until

PAGES = {path.stem: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
READY = {"worker": "Partition 0 is ours", "notify": "Sending to", "local": "Ctrl-C"}


def commands_of(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", PAGES[page], re.M | re.S)
    lines = [line for block in blocks for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("nncusum-")]


def run(rig, page, incident=""):
    """Run a page's commands, and return their output. One that ends in & is left running."""
    printed = ""
    for words in commands_of(page):
        words = [incident if word == "$ID" else word for word in words]
        if words[0] == "local":  # the usual ports may be in use
            words[1:1] = "--broker-port", "0", "--redis-port", "0"
        if words[-1] == "&":
            rig.worker(*words[:-1], command=COMMAND).wait_for(READY[words[0]])
        else:
            done = rig.run(*words)
            assert done.returncode == 0, (words, done.stderr)
            printed += done.stdout
    return printed


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    write_fleet(tmp_path, fault_rows=150)  # long enough to accept
    monkeypatch.chdir(tmp_path)


def test_the_readme_leads_from_an_export_to_a_notification_and_on_to_an_incident(rig, tmp_path):
    def incidents():
        return list(map(json.loads, rig.run("incidents", "--json").stdout.splitlines()))

    with serving() as receiver:
        (tmp_path / "notify-url.txt").write_text(f"json://{receiver.address}/")
        assert "recommended" in run(rig, "README")
        until(lambda: any("db1 changed" in body["message"] for _, body in receiver.received))
        run(rig, "incidents", until(incidents)[0]["id"])
    assert incidents()[0]["label"] == "worn bearing"


@pytest.mark.parametrize(
    "page", sorted(name for name in PAGES.keys() - {"README", "incidents"} if commands_of(name))
)
def test_a_pages_commands_run(rig, page):
    assert run(rig, page)
