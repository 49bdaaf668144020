"""Files and records that are easy to misread give the right values, or are refused with a cause."""

import json
import os
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream.cli.main import main
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.numerals import parse_cell
from nncusum_stream.formats.spreadsheet import as_text_cell, from_text_cell
from nncusum_stream.tabular.cells import to_number
from nncusum_stream.tabular.labels import TIME
from tests.services.support.rig import COMMAND, normal_rows

START = 1_772_323_200


def iso(second):
    return datetime.fromtimestamp(START + second, UTC).isoformat()


def read(tmp_path, text):
    (path := tmp_path / "file").write_text(text)
    return [row for _, row, _ in RowFile(str(path))]


def detect(tmp_path, capsys, reference, stream):
    """Return the events as (kind, index), and what was said."""
    for name, lines in ("reference", reference), ("stream", stream):
        (tmp_path / name).write_text("\n".join(lines))
    files = [str(tmp_path / name) for name in ("reference", "stream")]
    assert main(["detect", "--json", "--reference", *files]) == 0
    printed, said = capsys.readouterr()
    return [(e["kind"], e["index"]) for e in map(json.loads, printed.splitlines())], said


@pytest.mark.parametrize(
    ("text", "mark", "cell"),
    [
        ("(17.94)", ".", -17.94),
        ("17.94-", ".", -17.94),
        ("(1,794.5)", ".", -1794.5),
        ("1.794,5-", ",", -1794.5),
        ("($1,794.5)", ".", "-$1794.5"),
        ("(17.9 kW)", ".", "-17.9 kW"),
        ("(-3)", ".", "(-3)"),
        ("2026-03-", ".", "2026-03-"),
        ("(1) or (2)", ".", "(1) or (2)"),
    ],
)
def test_an_accountants_negative_is_a_number(text, mark, cell):
    assert parse_cell(text, mark) == cell


def test_and_so_it_is_in_a_record():
    assert to_number("(17.94)") == to_number("17.94-") == to_number("$ (17.94)") == -17.94


def test_nuls_around_a_value_are_padding_and_one_within_it_names_its_line(tmp_path):
    assert read(tmp_path, "a,b\n1,2\0\n\0\0,4\n\0\0\0") == [{"a": 1, "b": 2}, {"a": None, "b": 4}]
    with pytest.raises(ValueError, match=r"line 3: the value 3\.<NUL>5 has a NUL"):
        read(tmp_path, "a,b\n1,2\n3.\0005,4\n")
    for cut_short in "12\0\0\0", "\0\0\0.5":
        with pytest.raises(ValueError, match=r"line 2: .*<NUL>"):
            read(tmp_path, f"a,b\n1,{cut_short}\n")


@pytest.mark.parametrize("start", ["#timezone: Europe/Berlin\na,b,c", "a|measurement|dateTime"])
def test_a_plain_csv_is_not_taken_for_that_of_influx_write(tmp_path, start):
    lines = [start, *2 * [("|" if "|" in start else ",").join("123")]]
    assert [list(row.values()) for row in read(tmp_path, "\n".join(lines))] == 2 * [[1, 2, 3]]


def test_home_assistants_json_gives_the_rows_of_its_csv(tmp_path):
    states = {
        "sensor.flow": [(second, str(second / 10)) for second in range(0, 300, 10)],
        "sensor.heat": [(0, "20.5"), (100, "unavailable"), (200, "21")],
    }
    lines = [f"{name},{state},{iso(at)}" for name in states for at, state in states[name]]
    expected = read(tmp_path, "\n".join(["entity_id,state,last_changed", *lines]))
    rest = [[{"state": state, "last_changed": iso(at)} for at, state in s] for s in states.values()]
    for name, (first, *_) in zip(states, rest, strict=True):
        first |= {"attributes": {"unit_of_measurement": "l"}, "entity_id": name}
    socket = {
        name: [{"s": state, "lu": START + at} for at, state in states[name]] for name in states
    }
    assert len(expected) == 30 and expected[-1]["sensor.heat"] == 21
    for history in rest, socket, {"id": 1, "type": "result", "result": socket}:
        for indent in None, 2:
            assert read(tmp_path, json.dumps(history, indent=indent)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "#datatype measurement,tag,double,dateTime:RFC3339\nm,host,used,at\n"
        "mem,a,1500.5,2026-03-01T00:00:00Z",
        "#datatype,measurement,tag,double,ignored,dateTime:number\n,m,host,used,x,at\n"
        ",mem,a,1500.5,9,1772323200000000000",
        "m|measurement , host|tag, used|double, at|dateTime\n  \nmem, a, 1500.5, 2026-03-01",
        "m|measurement,host|tag|a,used|double,at|dateTime:2006-01-02\nmem,,1500.5,2026-03-01",
        "sep=;\n#constant measurement;mem\n#constant tag;host;a\n#timezone Europe/Berlin\n"
        "#datatype double:,.;dateTime:02/01/2006 15:04\nused;at\n1.500,5;01/03/2026 01:00",
    ],
)
def test_the_csv_of_influx_write_is_read_as_its_line_protocol(tmp_path, text):
    assert read(tmp_path, text) == [{TIME: START, "mem.used{host=a}": 1500.5}]


def otlp_lines(first, errors, depths):
    def point(second, value):
        return [{"timeUnixNano": str((START + second) * 10**9), "asDouble": value}]

    loads = normal_rows(len(errors), first)[:, 0].tolist()
    for second, (load, error, depth) in enumerate(zip(loads, errors, depths, strict=True), first):
        cumulative = {"aggregationTemporality": 2, "dataPoints": point(second, depth)}
        metrics = [
            {"name": "load", "gauge": {"dataPoints": point(second, load)}},
            {"name": "queue", "sum": cumulative},
            {
                "name": "errors",
                "sum": cumulative | {"isMonotonic": True, "dataPoints": point(second, error)},
            },
        ]
        yield json.dumps({"resourceMetrics": [{"scopeMetrics": [{"metrics": metrics}]}]})


def test_otlp_declares_which_sums_are_counters(tmp_path, capsys):
    reference = otlp_lines(0, [17] * 600, [5] * 600)
    errors = [17] * 100 + [18] * 200 + list(range(19, 29)) + [28] * 390
    events, _ = detect(tmp_path, capsys, reference, otlp_lines(600, errors, [5] * 700))
    assert [kind for kind, _ in events] == ["change", "recovery"] and 300 <= events[0][1] < 310

    filling = list(otlp_lines(0, [17] * 600, [second // 60 for second in range(600)]))
    _, said = detect(tmp_path, capsys, filling, filling)
    assert [line.rpartition(": ")[2] for line in said.splitlines() if "rising in" in line] == [
        "errors"
    ]


def test_a_gauge_that_is_named_like_a_counter_is_watched_as_a_gauge(tmp_path, capsys):
    values = 200 + 5 * normal_rows(900, 1, 1)[:, 0] + 30 * (np.arange(900) >= 800)
    sample = {"name": "processes_total", "labels": {}}
    lines = [json.dumps(sample | {"timestamp": iso(s), "value": v}) for s, v in enumerate(values)]
    events, said = detect(tmp_path, capsys, lines[:600], lines[600:])
    assert 200 <= events[0][1] < 210 and "rising" not in said


def csv_lines(rows, first=0, per_second=1):
    lines = (f"{iso(index // per_second)},{a},{b}" for index, (a, b) in enumerate(rows, first))
    return list(lines)


def test_repeated_rows_and_batches_count_once_also_in_the_reference(tmp_path, capsys):
    rows = normal_rows(1500, 1, 2) + [[0, 3]] * (np.arange(1500) >= 1400)[:, None]
    reference, stream = csv_lines(rows[:600]), csv_lines(rows[600:], 600)
    expected, _ = detect(tmp_path, capsys, ["t,a,b", *reference], ["t,a,b", *stream])
    batches = [line for first in range(0, 900, 50) for line in 3 * stream[first : first + 50]]
    fourfold = [line for line in reference for _ in range(4)]
    events, said = detect(tmp_path, capsys, ["t,a,b", *fourfold], ["t,a,b", *batches])
    assert events == expected != [] and "the same time and values: 1,800" in said


def test_a_source_that_hangs_is_a_change_and_coarse_times_lose_no_row(tmp_path, capsys):
    reference = csv_lines(normal_rows(600, 1, 2))
    events, _ = detect(tmp_path, capsys, ["t,a,b", *reference], ["t,a,b", *reference[-1:] * 300])
    assert events[0][0] == "change"
    for limit in 0, 2.4:  # common flags, and rare ones
        flags = csv_lines(normal_rows(600, 1, 2) > limit, per_second=5)
        _, said = detect(tmp_path, capsys, ["t,a,b", *flags], ["t,a,b", *flags])
        assert "in 600 observations" in said


def test_an_alarm_is_printed_under_an_ascii_locale(tmp_path):
    for name, shift in ("normal", 0), ("recent", 5):
        np.savetxt(tmp_path / name, normal_rows(500, 1, 1) + shift, header="débit", comments="")
    env = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [*COMMAND, "detect", "--reference", tmp_path / "normal", tmp_path / "recent"]
    printed = subprocess.run(command, env=env, capture_output=True, check=True).stdout
    assert rb"d\xe9bit rose" in printed and b" +/- " in printed


def test_send_refuses_to_join_several_machines_into_one_stream_unasked(tmp_path, capsys):
    lines = [f"{iso(at)},m{m},{name},{at}" for at in range(50) for m in (1, 2) for name in "ab"]
    (path := tmp_path / "long.csv").write_text("\n".join(["time,machine_id,metric,value", *lines]))
    assert main(["send", str(path)]) == 2
    assert "--key-field machine_id makes a stream of each" in capsys.readouterr().err


@given(st.text("=+-@';\t\n a", max_size=8))
def test_text_is_safe_in_a_spreadsheet_and_is_read_back(text):
    cell = as_text_cell(text)
    assert from_text_cell(cell) == text
    assert not any(part.lstrip(" ").startswith(tuple("=+-@")) for part in cell.split(";"))
