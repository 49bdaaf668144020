"""`demo`: the whole pipeline on this machine, with nothing to set up."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import chain, islice, starmap

import numpy as np

from nncusum_stream.cli import sample
from nncusum_stream.cli.arguments import Demo
from nncusum_stream.cli.commands.alarms import Reader
from nncusum_stream.cli.commands.send import Message, Sender
from nncusum_stream.cli.embedded import HOST, Child, child, embedded_services, free_port
from nncusum_stream.cli.inputs import (
    by_key,
    check_columns,
    placed_rows,
    read_reference,
    say_notes,
    vectors,
    watched,
)
from nncusum_stream.cli.terminal import print_alarm, print_json, progress_bar, say
from nncusum_stream.detection.numerics.compiling import COMPILING
from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.files import RowFile
from nncusum_stream.limits import FEWEST_ROWS
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import connect_redis
from nncusum_stream.service.profiles.from_settings import calibrator_for, extractor_for
from nncusum_stream.service.settings import Client, Detection, Records, Streams, flag
from nncusum_stream.service.unused import on_unused
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.store.pool import Pool
from nncusum_stream.store.profiles import ProfileStore
from nncusum_stream.tabular.rows import Row

_Keyed = tuple[str | None, Row]


def run(settings: Demo) -> None:
    references, stream = (
        _files(settings) if settings.stream or settings.reference else _sample(settings)
    )
    # The demo must reach only its own services, whatever the environment points at.
    for name in [name for name in os.environ if name.upper().startswith("NNCUSUM_")]:
        del os.environ[name]
    with ExitStack() as stack:
        services = stack.enter_context(embedded_services())
        client = Client.model_validate({"broker": services.broker, "redis": services.redis})
        say(f"Started a broker at {services.broker} and a store at {services.redis}.")
        with closing(Cluster(client)) as cluster:
            cluster.ensure_topics(client.topics)
        rows, port = sum(map(len, references)), free_port()
        command = [sys.executable, "-m", "nncusum_stream", "worker"]
        worker = child("worker", command, _environment(settings, client, rows, port))
        show = _Show(settings, client, [*services.children, stack.enter_context(worker)], stack)
        for reference in references:
            show.send("reference", reference)
        if references:
            say(f"Sent {rows:,} normal rows. A worker is starting, and will calibrate on them.")
            show.wait_for_profile(rows)
        if settings.watch:
            say("To try status, accept or notify on this demo, first run in another terminal:")
            say(f"  export NNCUSUM_BROKER={services.broker} NNCUSUM_REDIS={services.redis}")
            say(f"The live page is at http://{HOST}:{port}/ and Ctrl-C stops.")
            with suppress(KeyboardInterrupt):
                show.keep_streaming(stream)
        else:
            show.stream_once(stream)


class _Show:
    def __init__(
        self, settings: Demo, client: Client, children: list[Child], stack: ExitStack
    ) -> None:
        self._settings, self._children = settings, children
        self._sender = stack.enter_context(closing(Sender(client)))
        self._reader = stack.enter_context(closing(Reader(client)))
        redis = connect_redis(client)
        self._profiles = ProfileStore(redis, Pool(redis, client.name))
        self._checkpoints = Checkpoints(redis, client.name, 0)
        self._printed: list[str] = []
        self._may_compile = True

    def send(self, role: str, rows: Iterable[_Keyed]) -> int:
        return self._sender.send(role, starmap(Message.of_row, rows))

    def wait_for_profile(self, rows: int) -> None:
        def calibrated() -> bool:
            if problem := self._profiles.problem():
                raise ValueError(problem)
            return (latest := self._profiles.latest()) is not None and latest.added >= rows

        self._wait("Calibrating", calibrated)
        if latest := self._profiles.latest():
            say(
                f"Calibrated on {latest.features} features, for one false alarm per"
                f" {self._settings.arl:,.0f} observations."
            )
            for warning in latest.warnings:
                say(f"  note: {warning}")

    def stream_once(self, stream: Iterable[_Keyed]) -> None:
        count = self.send("observations", stream)
        spans = " and again at ".join(f"{fault[0]:,} to {fault[-1]:,}" for fault in sample.FAULTS)
        planted = f" A fault is planted at rows {spans}"
        planted += f" of {sample.FAULTY}." if self._settings.keyed else "."
        say(f"Sent {count:,} observations.{planted * (not self._settings.stream)}")

        def finished() -> bool:
            head = self._checkpoints.head()
            done = head is not None and head.offset >= count
            return done and head is not None and all(a["id"] in self._printed for a in head.alarms)

        self._wait("Detecting", finished)
        head = self._checkpoints.head()
        if head and (letters := sum(head.dead_letters.values())):
            say(f"{letters:,} rows could not be used: {', '.join(head.dead_letters)}.")
        for line in on_unused(head.unused) if head else ():
            say(line)
        say(f"Done, with {len(self._printed) or 'no'} event{'s' * (len(self._printed) > 1)}.")

    def keep_streaming(self, stream: Iterator[_Keyed]) -> None:
        while True:
            self.send("observations", islice(stream, 15 * (3 if self._settings.keyed else 1)))
            self._print_alarms()

    def _wait(self, label: str, done: Callable[[], bool]) -> None:
        with progress_bar(label, pulse=True):
            while not done():
                self._print_alarms()

    def _print_alarms(self) -> None:
        for process in self._children:
            process.check()
        if self._may_compile and self._children[-1].has_said(COMPILING):
            say(COMPILING)
            self._may_compile = False
        started = time.monotonic()
        for alarm in self._reader.alarms():
            self._printed.append(alarm["id"])
            row = alarm["index"] % sample.STREAM_ROWS
            delay = next((row + 1 - fault.start for fault in sample.FAULTS if row in fault), 0)
            if self._settings.as_json:
                print_json(alarm)
            elif not self._settings.stream and alarm["kind"] == "change" and delay > 0:
                print_alarm(alarm, f", {delay} observations into the fault")
            else:
                print_alarm(alarm)
        time.sleep(max(started + 0.2 - time.monotonic(), 0))


def _sample(settings: Demo) -> tuple[list[list[_Keyed]], Iterator[_Keyed]]:
    if settings.key_field or settings.learn_first > sample.FAULTS[0].start:
        raise ValueError("--key-field, and --learn-first over 600, need your own --stream")
    if given := [name for name in Records.model_fields if getattr(settings, name)]:
        raise ValueError(f"{flag(given[0])} needs your own --stream")
    rng = np.random.default_rng(settings.seed)
    pumps = sample.PUMPS if settings.keyed else (None,)
    reference: list[_Keyed] = [(None, row) for row in sample.readings(rng, sample.REFERENCE_ROWS)]
    calibrator_for(settings, RowExtractor()).layout([[row for _, row in reference]])

    def stream() -> Iterator[_Keyed]:
        while True:
            faults = [sample.FAULTS if pump in (None, sample.FAULTY) else () for pump in pumps]
            for rows in zip(
                *(sample.readings(rng, sample.STREAM_ROWS, f) for f in faults), strict=True
            ):
                yield from zip(pumps, rows, strict=True)
            if not settings.watch:
                return

    return [reference] * (not settings.learn_first), stream()


def _files(settings: Demo) -> tuple[list[list[_Keyed]], Iterator[_Keyed]]:
    """Both are checked before anything starts, so that a fault in them is named by its line."""
    if not settings.stream or bool(settings.reference) == bool(settings.learn_first):
        raise ValueError("give --stream FILE with one of --reference FILE and --learn-first N")
    extractor = extractor_for(settings, settings.key_field, settings.keyed)
    file = RowFile(settings.stream, settings.decimal, settings.encoding, extractor)
    stretches = [read_reference(path, settings, extractor) for path in settings.reference]
    layout = None
    if stretches:
        if (count := sum(map(len, stretches))) < FEWEST_ROWS:
            raise ValueError(f"the reference has {count} rows; it needs at least {FEWEST_ROWS}")
        layout, _ = calibrator_for(settings, extractor).layout(
            [*chain(*by_key(stretches).values())]
        )
        vectors(layout, watched(layout, chain(*stretches)))
    for index, placed in enumerate(placed_rows(file, extractor) if file.is_regular else ()):
        if layout and not index:
            check_columns(layout, file, placed.row)
        if layout:
            vectors(layout, watched(layout, [placed]))
    say_notes(file)
    references = [[(key, row) for _, row, key in stretch] for stretch in stretches]
    return references, ((key, row) for _, row, key in placed_rows(file, extractor))


def _environment(settings: Demo, client: Client, rows: int, port: int) -> dict[str, str]:
    chosen = settings.model_dump(
        include={*Detection.model_fields, "alarm_at", *Streams.model_fields}
    )
    chosen["where"] = [condition.replace(",", "\\,") for condition in settings.where]
    for pairs in "options", "kinds":
        chosen[pairs] = [f"{name}={value}" for name, value in chosen[pairs].items()]
    chosen.update(broker=client.broker, redis=client.redis.get_secret_value(), web_port=port)
    chosen.update(
        min_reference=min(max(rows, FEWEST_ROWS), 200), pool_size=min(max(rows + 1, 200), 10**6)
    )
    chosen.update(session_timeout=6, quiet_seconds=0, recalibrate_seconds=0, checkpoint_seconds=0.3)
    texts = {
        n: ",".join(v) if isinstance(v, list) else str(v)
        for n, v in chosen.items()
        if v is not None
    }
    return {**os.environ, **{f"NNCUSUM_{name.upper()}": text for name, text in texts.items()}}
