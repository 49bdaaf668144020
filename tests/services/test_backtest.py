"""A worker with the file that a backtest wrote raises just the alarms that the backtest counted."""

from tests.cli.fleet import ON_FILES, json_lines, write_fleet
from tests.services.support.rig import until

RULES = """
rules:
  - keys: web*
    features: latency
    direction: up
  - keys: db*
    min_duration: 30m
maintenance:
  - keys: db*
    from: 2026-03-06T12:00
    until: 2026-03-06T18:00
"""


def test_a_worker_raises_the_alarms_that_the_backtest_counted(rig, tmp_path, monkeypatch):
    def run(*arguments):
        result = rig.run(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    monkeypatch.chdir(tmp_path)
    write_fleet(tmp_path)
    (tmp_path / "rules.yml").write_text(RULES)
    flags = "--config", "rules.yml", "--max-alarms", "10/week", "--write-config", "tuned.yml"
    table = json_lines(run("backtest", *ON_FILES, *flags, "--json"))
    [best] = [line for line in table if line["recommended"]]
    [default] = [line for line in table if line["alarm_at"] == 50]
    assert best["alarms"] > default["alarms"] == 3  # the rules overlook two of the five faults

    rig.create_topics()
    run("send", "--reference", "normal.csv", "--key-field", "host")
    rig.worker("--config", tmp_path / "tuned.yml")
    until(lambda: (latest := rig.profiles.latest()) and latest.keys == 2)
    run("send", "history.csv", "--key-field", "host")
    rig.ends[0] = len(rig.records("observations"))
    rig.settle()

    def compared(events):
        names = "key", "index", "kind", "change_index", "score"
        return sorted([event[name] for name in names] for event in events)

    alarms = rig.alarms()
    assert sum(alarm["kind"] == "change" for alarm in alarms) == best["alarms"]
    detected = json_lines(run("detect", *ON_FILES[:3], "--config", "tuned.yml", "--json"))
    assert compared(alarms) == compared(detected)
