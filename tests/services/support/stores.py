"""Three highly available Redis setups. Each has a `url`, and can be made to fail over."""

import time
from contextlib import suppress

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.retry import Retry

from nncusum_stream.cli.embedded import HOST, free_port
from tests.services.support.proxy import Proxy
from tests.services.support.rig import until
from tests.services.support.servers import PASSWORD, Server


class Node(Server):
    def __init__(self, folder, *arguments):
        port = free_port()
        node_folder = folder / f"redis-{port}"
        node_folder.mkdir()
        command = [
            "redis-server",
            "--bind",
            HOST,
            "--port",
            port,
            "--dir",
            node_folder,
            "--save",
            "",
        ]
        command += ["--requirepass", PASSWORD, "--masterauth", PASSWORD]
        super().__init__(
            "redis-server", [*command, "--repl-diskless-sync-delay", 0, *arguments], port
        )
        self.client = Redis(HOST, port, password=PASSWORD, protocol=2, retry=Retry(NoBackoff(), 1))

    def ask(self, *command):
        return self.client.execute_command(*command)

    @property
    def replication(self):
        with suppress(RedisError):
            return self.client.info("replication")
        return {}

    def wait_until_in_sync(self):
        until(lambda: self.replication.get("master_link_status") == "up")


class _Pair:
    def __init__(self, folder):
        self._folder, self.primary, self.replica = folder, Node(folder), Node(folder)

    def __enter__(self):
        self.primary.start()
        self.replica.start("--replicaof", HOST, str(self.primary.port))
        self.replica.wait_until_in_sync()
        return self

    def __exit__(self, *_):
        self.primary.kill()
        self.replica.kill()


class BehindOneAddress(_Pair):
    def __enter__(self):
        self._proxy = Proxy(super().__enter__().primary.port)
        self.url = f"redis://:{PASSWORD}@{HOST}:{self._proxy.port}"
        return self

    def __exit__(self, *_):
        self._proxy.close()
        super().__exit__()

    def fail_over(self, key):
        """Promote the replica, losing a second of writes. The old primary keeps its connections."""
        self.replica.ask("REPLICAOF", "NO", "ONE")
        time.sleep(1)
        self.primary, self.replica = self.replica, self.primary
        self._proxy.target = self.primary.port
        self.replica.ask("REPLICAOF", HOST, self.primary.port)
        self.replica.wait_until_in_sync()


class ThroughSentinel(_Pair):
    def __enter__(self):
        super().__enter__()
        port, file = free_port(), self._folder / "sentinel.conf"
        lines = [f"bind {HOST}", f"port {port}", f"requirepass {PASSWORD}", f"dir {self._folder}"]
        lines += [f"sentinel monitor main {HOST} {self.primary.port} 1"]
        lines += [f"sentinel auth-pass main {PASSWORD}", "sentinel failover-timeout main 3000"]
        file.write_text("\n".join([*lines, "sentinel down-after-milliseconds main 2000", ""]))
        self._sentinel = Server("sentinel", ["redis-server", file, "--sentinel"], port)
        self._sentinel.start()
        self._client = Redis(HOST, port, password=PASSWORD, protocol=2)
        self._down = Proxy(0)  # it hangs up on everyone, as a sentinel that is down
        self.url = f"redis+sentinel://:{PASSWORD}@{HOST}:{self._down.port},{HOST}:{port}/main"
        return self

    def __exit__(self, *_):
        self._down.close()
        self._sentinel.kill()
        super().__exit__()

    def fail_over(self, key):
        def known_replicas():
            replicas = self._client.sentinel_slaves("main")
            return [r for r in replicas if r["master-link-status"] == "ok" and not r["is_sdown"]]

        until(known_replicas)
        self.primary.kill()
        self.primary, self.replica = self.replica, self.primary
        until(lambda: self._client.sentinel_master("main")["port"] == self.primary.port)
        self.replica.start("--replicaof", HOST, str(self.primary.port))
        self.replica.wait_until_in_sync()


class AsCluster:
    """A cluster has three primaries with a replica each. Its URL looks like a single node's."""

    def __init__(self, folder):
        options = "--cluster-enabled", "yes", "--cluster-node-timeout", 2000, "--cluster-port"
        self._buses = [free_port() for _ in range(6)]
        self._nodes = [Node(folder, *options, bus) for bus in self._buses]
        self.url = f"redis://:{PASSWORD}@{HOST}:{self._nodes[0].port}"

    def __enter__(self):
        nodes, edges = self._nodes, [0, 5461, 10922, 16384]
        for index, node in enumerate(nodes):
            node.start()
            node.ask("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
        for index, node in enumerate(nodes[:3]):
            node.ask("CLUSTER", "ADDSLOTSRANGE", edges[index], edges[index + 1] - 1)
        for node in nodes[1:]:
            node.ask("CLUSTER", "MEET", HOST, nodes[0].port, self._buses[0])
        for primary, replica in zip(nodes[:3], nodes[3:], strict=True):
            identity = primary.ask("CLUSTER", "MYID")
            until(lambda r=replica, i=identity: i in r.ask("CLUSTER", "NODES"))
            replica.ask("CLUSTER", "REPLICATE", identity)
            replica.wait_until_in_sync()
        self._wait_until_healthy()
        return self

    def __exit__(self, *_):
        for node in self._nodes:
            node.kill()

    def fail_over(self, key):
        """Kill the primary that holds the key, and bring it back as a replica."""
        slot, by_port = key_slot(key.encode()), {node.port: node for node in self._nodes}
        [(primary, replica)] = [
            (by_port[primary[1]], by_port[replica[1]])
            for first, last, primary, replica in self._nodes[0].ask("CLUSTER", "SLOTS")
            if first <= slot <= last
        ]
        primary.kill()
        until(lambda: replica.replication.get("role") == "master")
        primary.start()
        primary.wait_until_in_sync()
        self._wait_until_healthy()

    def _wait_until_healthy(self):
        def is_healthy(node):
            replicas = [len(slots) - 3 for slots in node.ask("CLUSTER", "SLOTS")]
            return replicas == [1, 1, 1] and b"state:ok" in node.ask("CLUSTER", "INFO")

        until(lambda: all(map(is_healthy, self._nodes)))


STORES = {"one address": BehindOneAddress, "Sentinel": ThroughSentinel, "cluster": AsCluster}
