"""Three Apache Kafka nodes with replicated topics, which create any topic that is asked for."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from nncusum_stream.cli.embedded import HOST, free_port
from tests.services.support.proxy import Proxy
from tests.services.support.rig import until
from tests.services.support.servers import kafka_node

NODES = 1, 2, 3


class Brokers:
    """Brokers runs the cluster. A client that starts from `proxied` uses only the `proxies`."""

    def __init__(self, folder):
        listeners = "PLAINTEXT", "PROXIED", "CONTROLLER"
        ports = {node: {name: free_port() for name in listeners} for node in NODES}
        self.proxies = [Proxy(ports[node]["PROXIED"]) for node in NODES]
        self.direct = ",".join(f"{HOST}:{ports[node]['PLAINTEXT']}" for node in NODES)
        self.proxied = ",".join(f"{HOST}:{proxy.port}" for proxy in self.proxies)

        def addresses(ports):
            return ",".join(f"{name}://{HOST}:{port}" for name, port in ports.items())

        def format_node(node, proxy):
            properties = {
                "node.id": node,
                "listeners": addresses(ports[node]),
                "advertised.listeners": addresses(ports[node] | {"PROXIED": proxy.port}),
                "listener.security.protocol.map": ",".join(f"{n}:PLAINTEXT" for n in listeners),
                "controller.quorum.voters": ",".join(
                    f"{n}@{HOST}:{ports[n]['CONTROLLER']}" for n in NODES
                ),
                "default.replication.factor": 3,
                "min.insync.replicas": 2,
                "broker.session.timeout.ms": 4000,  # so that a dead one is soon noticed
                "broker.heartbeat.interval.ms": 500,
            }
            node_folder = folder / f"node-{node}"
            node_folder.mkdir()
            return kafka_node(node_folder, properties, [], ports[node]["PLAINTEXT"])

        with ThreadPoolExecutor() as threads:
            self.nodes = dict(
                zip(NODES, threads.map(format_node, NODES, self.proxies), strict=True)
            )

    def __enter__(self):
        for server in self.nodes.values():
            server.launch()
        for server in self.nodes.values():
            server.wait()
        self.admin = AdminClient({"bootstrap.servers": self.direct, "log_level": 0})
        self._wait_until_in_sync()
        return self

    def __exit__(self, *_):
        for server in self.nodes.values():
            server.kill()
        for proxy in self.proxies:
            proxy.close()

    def start(self, node):
        self.nodes[node].start()
        self._wait_until_in_sync()

    def _wait_until_in_sync(self):
        def is_in_sync():
            with suppress(KafkaException):
                metadata = self.admin.list_topics(timeout=5)
                parts = [
                    part for topic in metadata.topics.values() for part in topic.partitions.values()
                ]
                return len(metadata.brokers) == 3 and all(len(part.isrs) == 3 for part in parts)

        until(is_in_sync)

    def leader(self, topic):
        return self.admin.list_topics(timeout=30).topics[topic].partitions[0].leader

    def coordinator(self):
        return self.leader("__consumer_offsets")
