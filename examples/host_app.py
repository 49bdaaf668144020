"""A Faust app with an agent and a table of its own, and two change detectors beside them.

Run it from the checkout's root with `faust -A examples.host_app worker -l info`. It expects a
topic `repairs` of two partitions.
"""

import logging
import os

import faust

import nncusum_stream

log = logging.getLogger(__name__)

app = faust.App(
    "plant",
    broker=f"kafka://{os.environ.get('NNCUSUM_BROKER', '127.0.0.1:9092')}",
    topic_partitions=2,
    topic_disable_leader=True,
    stream_recovery_delay=0,
)
repair_counts = app.Table("repair-counts", default=int)


class Repair(faust.Record):
    pump: str


@app.agent(app.topic("repairs", value_type=Repair))
async def count_repairs(repairs):
    async for repair in repairs:
        repair_counts[repair.pump] += 1
        log.info("%s has had %d repairs", repair.pump, repair_counts[repair.pump])


async def report(event):
    log.warning("Pump alarm: %s at offset %d", event["kind"], event["offset"])


def meter_features(record):
    """The meters send their readings as text, such as `231.2 4.07 49.98 0.93`."""
    return [float(word) for word in record.value.split()]


nncusum_stream.attach(app, name="pumps", on_event=report)
nncusum_stream.attach(app, name="meters", features=meter_features, arl="30 days at 10/s")
