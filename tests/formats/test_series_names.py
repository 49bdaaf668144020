"""A feature of readings is named by its metric and the labels that tell it from its neighbours."""

from nncusum_stream.tabular.inference import infer_layout
from nncusum_stream.tabular.labels import TIME


def segment(rng, *names, count=40, start=0):
    times = range(1_800_000_000 + start, 1_800_000_000 + start + count)
    return [{TIME: float(time), **{name: rng.normal() for name in names}} for time in times]


def test_hosts_share_names_and_a_restart_keeps_them(rng):
    def host(name, run):
        disks = (f"free{{disk={disk},id={run}{disk},on={name}}}" for disk in "xy")
        return segment(rng, f"load{{on={name},pod={run}}}", *disks, start=40 * run)

    layout, notes = infer_layout([host("a", 0) + host("a", 1), host("b", 0)])
    assert (layout.names, notes) == (["load", "free{disk=x}", "free{disk=y}"], [])
    row = host("c", 9)[0]
    assert layout.vector(row) == list(row.values())[1:] and layout.unknown_in(row) == []


def test_a_new_series_does_not_take_the_place_of_its_neighbour(rng):
    layout, _ = infer_layout([segment(rng, "bytes{nic=eth0}")])
    row = {TIME: 0.0, "bytes{nic=docker0}": 2.0, "bytes{nic=eth0}": 1.0, "bytes{nic=eth1}": 3.0}
    assert layout.vector(row) == [1.0]
    assert layout.unknown_in(row) == ["bytes{nic=docker0}", "bytes{nic=eth1}"]


def test_buckets_and_text_that_never_returns_are_left_out_with_a_note(rng):
    rows = segment(rng, "wait_sum", "wait_bucket{le=1}", "wait_bucket{le=+Inf}")
    for k, row in enumerate(rows):
        row |= {"uptime": f"up {k // 10} days", "state": ["idle", "busy"][k // 5 % 2]}
    layout, (text, buckets) = infer_layout([rows, rows])
    assert layout.fields == ["wait_sum", "state"]
    assert text.endswith(": uptime") and "histogram" in buckets
