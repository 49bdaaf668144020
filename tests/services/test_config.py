"""A worker with a configuration file raises what `detect` does, and outlasts a change of rules."""

from tests.cli.fleet import ON_FILES, json_lines, write_fleet
from tests.services.support.rig import until

CONFIG = """
key_field: host
reference: normal.csv
alarm_at: 45
rules:
  - keys: web*
    features: latency
    direction: up
  - features: disk
    min_change: 5
maintenance:
  - keys: db*
    weekly: Fri 13:00-19:00
    timezone: Europe/Berlin
"""
OTHER_CONFIG = "key_field: host\nalarm_at: 60\nrules: [{keys: db*, ignore_below: 999}]"


def compared(events):
    return sorted([e[name] for name in ("key", "index", "kind", "score")] for e in events)


def test_a_worker_agrees_with_detect_and_keeps_its_state_under_new_rules(
    rig, tmp_path, monkeypatch
):
    def run(*arguments):
        result = rig.run(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def send_history():
        """Send the history, and return each key's count of rows once it is read."""
        run("send", "history.csv", "--key-field", "host")
        rig.ends[0] = len(rig.records("observations"))
        rig.settle()
        return {stream["key"]: stream["observations"] for stream in rig.status()["streams"]}

    monkeypatch.chdir(tmp_path)
    write_fleet(tmp_path)
    (config := tmp_path / "watch.yml").write_text(CONFIG)
    rig.create_topics()
    run("send", "--reference", "normal.csv", "--key-field", "host")
    worker = rig.worker("--config", config)
    worker.wait_for("WARNING .*watch.yml, line 9: .*no feature matches 'disk'")
    until(lambda: rig.profiles.latest().keys == 2)
    assert send_history() == {"db1": 2016, "web1": 2016}
    first = rig.alarms()
    detected = json_lines(run("detect", "history.csv", "--config", config, "--json"))
    assert first and compared(first) == compared(detected)
    assert len(first) < len(json_lines(run("detect", *ON_FILES, "--alarm-at", 45, "--json")))

    version = rig.profiles.latest().version
    worker.stop()
    config.write_text(OTHER_CONFIG)
    worker = rig.worker("--config", config)
    assert send_history() == {"db1": 4032, "web1": 4032}
    assert rig.profiles.latest().version == version and "Calibrating" not in worker.log
    changes = [alarm for alarm in rig.alarms()[len(first) :] if alarm["kind"] == "change"]
    assert {alarm["key"] for alarm in changes} == {"web1"}
    assert "down" in [alarm["features"][0]["moved"] for alarm in changes]
