"""One stream's features over time, beside what was due, for the live page's charts."""

import shlex
from dataclasses import asdict
from typing import Any

import numpy as np

from nncusum_stream.detection.explain.description import RANGE_SPREADS
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.formats.sentences import movement
from nncusum_stream.service.clients.stores import redis_errors
from nncusum_stream.service.context import Context
from nncusum_stream.service.profiles.versions import Versions
from nncusum_stream.service.streams.normal_states import NormalStates
from nncusum_stream.service.streams.snapshots import SHOWN_FEATURES, AlarmSnapshot
from nncusum_stream.service.streams.stream import Stream
from nncusum_stream.store.accepted import stream_name
from nncusum_stream.store.checkpoints import Checkpoints

_LATELY = 30  # rows, by which a calm stream's features are ranked. By judgement
_DISTINCT_TIMES = 0.5  # of the rows. With fewer, they are those of a file that was being sent


class Details:
    """It loads detectors of its own from the checkpoints, so it disturbs none that is at work."""

    def __init__(self, context: Context) -> None:
        self._context, self._versions = context, Versions(context)

    def read(self, partition: int, key: str, alarm: int | None) -> dict[str, Any] | None:
        """Around the alarm of that row, or else its latest rows. None for an unknown stream."""
        key = key if self._context.settings.keyed else ""
        with redis_errors(self._context.settings):
            if (stream := self._load(partition, key)) is None:
                return None
        summary, snapshots = stream.summary, stream.state.snapshots
        chosen = next((snapshot for snapshot in snapshots if snapshot.event.index == alarm), None)
        explained = chosen or (snapshots[-1] if snapshots and summary.changed else None)
        return {
            "partition": partition,
            "key": key or None,
            "state": summary.state,
            "last_seen": summary.last_seen,
            "accepted_states": len(stream.state.accepted),
            "accept": self._command(partition, key) if summary.changed else None,
            "alarms": [_described(snapshot) for snapshot in reversed(snapshots)],
            "shown": chosen and chosen.event.index,
            "explained": explained and explained.event.index,
            **(_stored(chosen) if chosen and chosen.is_final else _latest(stream, explained)),
        }

    def _load(self, partition: int, key: str) -> Stream | None:
        context, versions = self._context, self._versions
        store = Checkpoints(context.redis, context.settings.name, partition)
        head, summary = store.head(), store.summary(key)
        if head is None or summary is None:
            return None
        if not context.settings.learn_first:
            versions.latest = versions.find(head.version, head.digest)
        states = versions.current_ledger().states(stream_name(partition, key), head.accepted)
        return Stream(
            context, key, NormalStates(versions.latest, states), summary, store.stream(key)
        )

    def _command(self, partition: int, key: str) -> str:
        which = f"--key={shlex.quote(key)}" if key else f"--partition {partition}"
        return f"nncusum-stream accept --name {self._context.settings.name} {which}"


def _described(snapshot: AlarmSnapshot) -> dict[str, Any]:
    event = asdict(snapshot.event)
    return event | {"movements": list(map(movement, event["features"][:SHOWN_FEATURES]))}


def _stored(snapshot: AlarmSnapshot) -> dict[str, Any]:
    return _charts(snapshot.names, snapshot.table, snapshot.end, snapshot.moments)


def _latest(stream: Stream, explained: AlarmSnapshot | None) -> dict[str, Any]:
    """Of the features that an alarm named, or else those that are farthest from what is due."""
    if stream.watch is None or not len(views := stream.watch.leader.recent()):
        return _stored(explained) if explained else {"rows": [], "times": None, "features": []}
    names = stream.watch.names
    places = [names.index(n) for n in (explained.names if explained else ()) if n in names]
    if not places:
        values, due, spread = views[-_LATELY:].transpose(1, 0, 2)
        distances = np.where(np.isnan(due[-1]), -1, np.abs(means((values - due) / spread)))
        # In a steady order, so that the charts do not swap places at every look.
        places = sorted(np.argsort(-distances, kind="stable")[: 2 * SHOWN_FEATURES].tolist())
        places = [place for place in places if distances[place] >= 0]
    shown, end = [names[place] for place in places], stream.watch.detector.count
    return _charts(shown, views[:, :, places], end, stream.state.moments)


def _charts(
    names: list[str], views: Array, end: int, moments: list[float | None]
) -> dict[str, Any]:
    """`views` and `moments` end before the row `end`."""
    times = np.array(moments[-len(views) :], float)
    steps = np.diff(times)
    is_timed = len(times) == len(views) > 1 and (steps >= 0).all()
    is_timed = is_timed and (steps > 0).mean() > _DISTINCT_TIMES
    return {
        "rows": list(range(end - len(views), end)),
        "times": times.tolist() if is_timed else None,
        "features": [
            {
                "name": name,
                "values": values.tolist(),
                "low": (due - RANGE_SPREADS * spread).tolist(),
                "high": (due + RANGE_SPREADS * spread).tolist(),
            }
            for name, (values, due, spread) in zip(names, views.T, strict=True)
        ],
    }
