"""Failures of a cluster of three brokers. Each function returns the seconds until work resumed."""

import re
import time

from tests.services.support.rig import until


def restart(brokers, load, node):
    brokers.nodes[node].stop()
    return _while_down(brokers, load, node)


def kill(brokers, load, node):
    brokers.nodes[node].kill()
    return _while_down(brokers, load, node)


def _while_down(brokers, load, node):
    try:
        return load.wait_for_progress()
    finally:
        brokers.start(node)


def cut_off(brokers, load, cut, other):
    """Cut one worker off from Kafka, and check that it does not keep fencing out the other."""
    until(lambda: owns_some(cut) and owns_some(other))
    fenced_before = cut.log.count("Fenced out")
    for proxy in brokers.proxies:
        proxy.cut()
    try:
        seconds = load.wait_for_progress()
        cut.wait_for("Fenced out", times=fenced_before + 1)
        time.sleep(3)  # it finds out for each partition within two seconds
        claims, fenced = cut.log.count("is ours"), other.log.count("Fenced out")
        time.sleep(5)
        assert (cut.log.count("is ours"), other.log.count("Fenced out")) == (
            claims,
            fenced,
        )
        assert cut.get("/healthz")[0] == 200
    finally:
        for proxy in brokers.proxies:
            proxy.mend()
    cut.wait_for("is ours", times=claims + 1)
    return max(seconds, load.wait_for_progress())


def owns_some(worker):
    return bool(re.search(r"^nncusum_lag_records\{", worker.get("/metrics")[1], re.M))
