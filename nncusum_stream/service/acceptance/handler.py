"""Carrying out the requests of `accept`, in order and on one worker at a time."""

import hashlib
import logging
import time
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace

import msgspec
from kafka import KafkaProducer

from nncusum_stream.formats.records import UnavailableError
from nncusum_stream.limits import FEWEST_ROWS
from nncusum_stream.service.acceptance import records
from nncusum_stream.service.acceptance.replay import ObservationReplay, ReplayedRows
from nncusum_stream.service.clients.cluster import kafka_errors
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import RefusedError, ServiceError, StoppedError
from nncusum_stream.service.profiles.versions import Versions
from nncusum_stream.store.accepted import Acceptance, Ledger, stream_name
from nncusum_stream.store.checkpoint_records import StreamSummary
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.store.locks import kept
from nncusum_stream.store.requests import Reply, Request, Requests
from nncusum_stream.store.values import dump
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.layout import Layout
from nncusum_stream.tabular.rows import Row

log = logging.getLogger(__name__)

# All by judgement.
MOST_STATES = 8  # accepted for one stream
_PRESENT_ROWS = 5000  # the most that make up a stream's present state
_MOST_RECORDS = 5_000_000  # that are read to find those
_RETRY_SECONDS = 5
_ENTRY_SECONDS = 60  # for the reference agent to read what was written


class _TooEarlyError(Exception):
    """The request stands until there are more rows."""


class AcceptRequestHandler:
    def __init__(self, context: Context, versions: Versions) -> None:
        self._context, self._versions, self.stopping = context, versions, False
        self._requests = Requests(context.redis, context.settings.name)
        self._not_before: dict[str, float] = {}

    def step(self) -> None:
        """This may block for minutes."""
        if not self._due() or not (lock := self._requests.lock()).acquire(blocking=False):
            return
        with kept(lock), suppress(StoppedError):
            for request in self._due():
                self._serve(request)

    def _due(self) -> list[Request]:
        now = time.monotonic()
        return [r for r in self._requests.pending() if self._not_before.get(r.id, 0) <= now]

    def _serve(self, request: Request) -> None:
        try:
            text = self._undo(request) if request.undo else self._accept(request)
            log.info("%s", text)
            reply = Reply(text, entries=len(self._versions.current_ledger()))
        except _TooEarlyError as error:
            self._not_before[request.id] = time.monotonic() + _RETRY_SECONDS
            self._requests.answer(request, Reply(str(error)))
            return
        except (ValueError, RefusedError, UnavailableError) as error:
            log.warning("Nothing is accepted: %s", error)
            reply = Reply(str(error), is_refusal=True)
        self._not_before.pop(request.id, None)
        self._requests.answer(request, reply)
        self._requests.remove(request)

    def _undo(self, request: Request) -> str:
        ledger = self._versions.current_ledger()
        decision = next((d for d in ledger.decisions if d.undone_by == request.id), None)
        if decision is None:  # or else it was done before a crash
            if (last := ledger.last_standing()) is None:
                raise ValueError("there is no acceptance to take back")
            decision = Acceptance(
                "undo", last.id, undone_by=request.id, was_for_pool=last.kind == "pool"
            )
            self._write(iter([(records.DECISION, dump(decision))]), decision)
        streams = {d.stream for d in ledger.decisions if d.id == decision.id} - {""}
        return f"Took back what was last accepted, for {_named(streams)}."

    def _accept(self, request: Request) -> str:
        context, settings = self._context, self._context.settings
        if request.key is not None and not settings.keyed:
            raise ValueError("streams are by partition here: use --partition")
        ledger = self._versions.current_ledger()
        if request.period is None:
            found = self._present(request)
        else:
            found = self._period(request, settings.pool_size)
        if self._founds_reference(request, ledger):
            self._enter(request, found, is_for_pool=True)
            lack = settings.min_reference - context.pool.facts().rows
            return f"Took {_counted(found)} as the reference." + f" It needs {lack} more." * (
                lack > 0
            )
        if latest := self._versions.latest:
            for each in found.values():
                each.rows = deque(row for row in each.rows if _fits(latest.layout, row[0]))
        usable = {name: each for name, each in found.items() if len(each.rows) >= FEWEST_ROWS}
        if not usable:
            raise self._too_few(request, max(len(each.rows) for each in found.values()))
        for name in usable:
            if sum(s.id != request.id for s in ledger.states(name, len(ledger))) >= MOST_STATES:
                raise ValueError(f"{name} has {MOST_STATES} accepted states: send a new reference")
        self._enter(request, usable, is_for_pool=False)
        rest = f" Too few rows of {_named(found.keys() - usable.keys())}." * (usable != found)
        return f"Accepted {_counted(usable)} as normal.{rest}"

    def _founds_reference(self, request: Request, ledger: Ledger) -> bool:
        context, settings = self._context, self._context.settings
        if any(each.kind == "pool" and each.id == request.id for each in ledger.decisions):
            return True  # it began to, before a crash
        has_pool = self._versions.latest or context.pool.facts().rows >= settings.min_reference
        return not (has_pool or settings.learn_first or settings.profile)

    @staticmethod
    def _too_few(request: Request, rows: int) -> Exception:
        if request.period:
            return ValueError(f"a stream needs {FEWEST_ROWS} rows, and that period has {rows}")
        return _TooEarlyError(
            f"There are {rows} rows since the alarm. It will be accepted once there are"
            f" {FEWEST_ROWS}, unless it recovers first."
        )

    def _period(self, request: Request, most_rows: int) -> dict[str, ReplayedRows]:
        history = self._history()
        found = {
            stream_name(number, key): collected
            for number in self._partitions(request)
            for key, collected in history.rows(
                number, request.key, most_rows, 0, request.period
            ).items()
        }
        if not found:
            whose = f" of key {request.key}" * (request.key is not None)
            raise ValueError(f"no observation{whose} has a record timestamp in that period")
        return found

    def _present(self, request: Request) -> dict[str, ReplayedRows]:
        """Of each stream that is in a change, the rows since its last alarm."""
        context, found, is_known = self._context, {}, False
        ends = context.cluster.end_offsets(
            context.settings.topics["observations"], self._partitions(request)
        )
        for number, end in ends.items():
            store = Checkpoints(context.redis, context.settings.name, number)
            summaries = {k: s for k, s in store.summaries().items() if request.key in (None, k)}
            is_known = is_known or bool(summaries)
            sure = end - 2 * FEWEST_ROWS * store.count()
            # Where the alarm's offset is unknown, only the last rows are surely of the change.
            firsts = {
                key: max(s.standing.offset if s.standing else sure, end - _MOST_RECORDS)
                for key, s in summaries.items()
                if s.changed and _was_seen(s, request.ends.get(number, end))
            }
            for key, first in firsts.items():
                rows = self._history().rows(number, key, _PRESENT_ROWS, first)
                found[stream_name(number, key)] = rows[key]
        if not is_known:
            raise ValueError("there is no such stream: `status` lists them")
        if not found:
            raise ValueError(
                "it is not in a change, or has had a newer alarm. For a period, give --since"
            )
        return found

    def _partitions(self, request: Request) -> list[int]:
        name = self._context.settings.topics["observations"]
        topic = self._context.cluster.topic(name)
        numbers = [n for n in (topic.partitions if topic else ()) if request.partition in (None, n)]
        if not numbers:
            raise ValueError(f"there is no such partition of {name}")
        return numbers

    def _history(self) -> ObservationReplay:
        context, latest = self._context, self._versions.latest
        literal = latest.layout.literal if latest else context.pool.facts().literal
        return ObservationReplay(context, replace(context.extractor, literal=literal), self._check)

    def _enter(
        self, request: Request, found: Mapping[str, ReplayedRows], is_for_pool: bool
    ) -> None:
        decisions = [
            Acceptance("pool" if is_for_pool else "state", request.id, name, 0, each.last_offset)
            for name, each in found.items()
        ]

        def values() -> Iterator[tuple[bytes, bytes]]:
            for decision in decisions:
                if not self._context.accepted.has(decision):  # before a crash
                    rows = found[decision.stream].rows
                    parts = list(records.parts_of(request.id, decision.stream, rows))
                    kind = records.POOL_ROWS if is_for_pool else records.STATE_ROWS
                    yield from ((kind, part) for part in parts)
                    yield (
                        records.DECISION,
                        dump(msgspec.structs.replace(decision, parts=len(parts))),
                    )

        self._write(values(), decisions[-1])

    def _write(self, values: Iterator[tuple[bytes, bytes]], last: Acceptance) -> None:
        """To the reference topic. Returns once the `last` is in the ledger."""
        context, topic = self._context, self._context.settings.topics["reference"]
        with kafka_errors(context.settings):
            options = context.cluster.options | {"allow_auto_create_topics": False}
            with closing(KafkaProducer(**options)) as producer:
                for kind, value in values:
                    self._check()
                    headers = [(records.ACCEPTED_HEADER, kind)]
                    # A key of its own, in case the topic is compacted.
                    key = hashlib.sha256(value).hexdigest().encode()
                    producer.send(topic, value, key, headers, partition=0).get()
        deadline = time.monotonic() + _ENTRY_SECONDS
        while not context.accepted.has(last):
            self._check()
            if time.monotonic() > deadline:
                raise ServiceError(f"no worker has read what was accepted from {topic}")
            time.sleep(0.1)

    def _check(self) -> None:
        if self.stopping:
            raise StoppedError


def _was_seen(summary: StreamSummary, end: int) -> bool:
    """Whether its last alarm came before the request, when the partition had this `end`."""
    return summary.standing is None or summary.standing.offset < end


def _fits(layout: Layout, row: Row) -> bool:
    try:
        layout.vector(row)
    except RecordError:
        return False
    return True


def _counted(found: Mapping[str, ReplayedRows]) -> str:
    return f"{sum(len(each.rows) for each in found.values()):,} rows of {_named(found.keys())}"


def _named(streams: Collection[str]) -> str:
    return next(iter(streams)) if len(streams) == 1 else f"{len(streams):,} streams"
