"""The manual's examples run, and its facts match the code."""

import json
import re
import shlex

import jsonschema
import pytest
import yaml

from nncusum_stream.cli.arguments import Worker
from nncusum_stream.cli.parser import parser
from nncusum_stream.service.health import CAUSES, Health
from nncusum_stream.service.settings import Connection, build
from tests.config_schema import schema_text
from tests.services.support.rig import ROOT
from tests.settings_page import page

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return [
        b
        for p in PAGES
        for b in re.findall(rf"^```{language}\n(.*?)^```", p.read_text(), re.M | re.S)
    ]


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.splitlines()[-1][:40])
def test_a_python_example_runs(code):
    exec(code, {"__name__": "example"})


def test_every_command_shown_is_understood():
    lines = [line for block in blocks("sh") for line in block.splitlines()]
    lines += [
        line for p in PAGES for line in re.findall(r"`(nncusum-stream [^`]+)`", p.read_text())
    ]
    commands = [
        shlex.split(line, comments=True) for line in lines if line.startswith("nncusum-stream")
    ]
    assert len(commands) > 10
    for command in commands:
        assert parser().parse_args(command[1:]).command == command[1]


def test_the_alarm_shown_fits_the_schema():
    [alarm] = blocks("json")
    jsonschema.validate(
        json.loads(alarm), json.loads((ROOT / "docs/alarm.schema.json").read_text())
    )


def test_links_lead_somewhere():
    for path in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", path.read_text()):
            assert (path.parent / target).exists(), f"{path.name}: {target}"


def test_the_files_that_the_manual_names_exist():
    paths = [path.as_posix() for path in ROOT.glob("nncusum_stream/**/*")]
    text = "".join((ROOT / page).read_text() for page in ("docs/architecture.md", "docs/method.md"))
    named = re.findall(r"`((?!tests/|/)[\w/]+(?:\.py|/))`", text)
    assert len(named) > 30
    assert [n for n in named if not any(p.endswith("/" + n.rstrip("/")) for p in paths)] == []


def test_the_settings_page_is_current():
    assert (ROOT / "docs/settings.md").read_text() == page()


def test_the_schema_of_the_configuration_file_is_current():
    assert (ROOT / "docs/config.schema.json").read_text() == schema_text()


def test_the_configuration_shown_fits_the_schema_and_loads(tmp_path):
    schema = json.loads(schema_text())
    example = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/configuration.md").read_text(), re.S)[1]
    jsonschema.validate(yaml.safe_load(example), schema)
    for right, wrong in [
        ("alarm_at: 60", "alarm_at: 600"),
        ("key_field", "key_feld"),
        ("ignore_below", "ignore_bellow"),
        ("direction: up", "direction: left"),
        ("until:", "weekly:"),
    ]:
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(yaml.safe_load(example.replace(right, wrong)), schema)
    (path := tmp_path / "watch.yml").write_text(example)
    assert len(build(Worker, {"config": path}).rules_for("db1")) == 4


def test_asyncapi_has_the_four_topics_and_every_cause():
    channels = yaml.safe_load((ROOT / "docs/asyncapi.yaml").read_text())["channels"]
    assert {
        role: c["address"].format(name="nncusum") for role, c in channels.items()
    } == Connection().topics
    headers = channels["dead-letters"]["messages"]["letter"]["headers"]["properties"]
    assert tuple(headers["nncusum.cause"]["enum"]) == CAUSES


def test_the_metrics_listed_are_those_that_exist():
    listed = re.findall(r"^\| `(nncusum_\w+)`", (ROOT / "docs/operations.md").read_text(), re.M)
    assert {n.removesuffix("_total") for n in listed} == {
        m.name for m in Health().registry.collect() if not m.name.startswith("process_")
    }
