"""Three brokers and a replicated Redis fail under load. Each run ends as an undisturbed one."""

import time
from contextlib import closing
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import NewTopic

from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.errors import ServiceError
from tests.services.support import failures
from tests.services.support.brokers import NODES, Brokers
from tests.services.support.forks import warm_child
from tests.services.support.load import Load
from tests.services.support.rig import Rig, eventful_rows, until
from tests.services.support.stores import STORES, BehindOneAddress

pytestmark = pytest.mark.kafka
on_three_brokers = pytest.mark.xdist_group("three brokers")


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with Brokers(tmp_path_factory.mktemp("brokers")) as running:
        yield running


@pytest.fixture
def replicated(brokers, tmp_path):
    with BehindOneAddress(tmp_path) as store:
        services = SimpleNamespace(broker=brokers.direct, redis=store.url)
        with closing(Rig(services, launch=warm_child)) as rig:
            yield rig


@on_three_brokers
def test_brokers_restart_and_die_and_a_worker_is_cut_off(brokers, replicated):
    rig = replicated
    rig.prepare(partitions=3)
    cut, other = rig.worker(NNCUSUM_BROKER=brokers.proxied), rig.worker()
    until(rig.profiles.latest)
    with Load(rig, 3) as load, closing(Cluster(rig.settings)) as cluster:
        load.wait_for_progress()

        def committed():
            try:
                return cluster.committed(rig.name, rig.topics["observations"], 0)
            except ServiceError:
                return None

        until(committed)
        for node in NODES:
            failures.restart(brokers, load, node)
            until(committed, 60, "the new coordinator")
        failures.kill(brokers, load, brokers.leader(rig.topics["observations"]))
        failures.kill(brokers, load, brokers.coordinator())
        failures.cut_off(brokers, load, cut, other)
    rig.assert_undisturbed()
    for worker in cut, other:
        until(lambda w=worker: w.get("/readyz")[0] == 200)
        assert "Stuck" not in worker.log


@on_three_brokers
def test_no_deleted_topic_comes_back_and_no_other_is_asked_about(brokers, replicated):
    rig = replicated
    rig.prepare()
    worker = rig.worker("--stuck-seconds", 3, NNCUSUM_BROKER=brokers.proxied)
    rig.send(eventful_rows(400))
    rig.assert_undisturbed()
    rig.producer.close()  # it would create them itself
    brokers.admin.create_topics([NewTopic("other")])
    heard = []
    for proxy in brokers.proxies:
        proxy.heard = heard
    gone = [rig.topics[role] for role in ("reference", "alarms")]
    for done in brokers.admin.delete_topics(gone).values():
        done.result()
    worker.wait_for("the topic .*reference does not exist")
    time.sleep(11)  # the consumer looks its topics up every ten seconds
    assert set(gone).isdisjoint(brokers.admin.list_topics(timeout=30).topics)
    assert worker.get("/healthz")[0] == 200
    lookups = [request for request in heard if request[4:6] == b"\0\3"]  # the key of Metadata
    named = [request for request in lookups if rig.name.encode() in request]
    assert len(named) > 10 and len(named) > 3 * sum(map(asks_for_all, lookups))


def asks_for_all(request):
    """Its list of topics, which follows the client's id, is null."""
    body = request[14 + int.from_bytes(request[12:14]) :]
    return body.startswith(b"\0\0" if request[7] >= 9 else b"\xff\xff\xff\xff")


@pytest.mark.parametrize("kind", STORES)
def test_redis_fails_over(services, tmp_path, kind):
    with (
        STORES[kind](tmp_path) as store,
        closing(Rig(SimpleNamespace(broker=services.broker, redis=store.url))) as rig,
    ):
        rig.prepare(partitions=3)
        worker = rig.worker()
        until(rig.profiles.latest)
        with Load(rig, 3) as load:
            load.wait_for_progress()
            store.fail_over(f"{rig.name}:{{partition-0}}")
            load.wait_for_progress()
        rig.assert_undisturbed()
        until(lambda: worker.get("/readyz")[0] == 200)
        # Only there does the old primary live on, so a worker may reconnect before any error.
        reconnected_first = kind == "one address" and "Redis went back" in worker.log
        assert "Holding back" in worker.log or reconnected_first
        assert "Reference: ready" in rig.run("status").stdout
        assert rig.run("reset", "--all", "--reference").returncode == 0
