"""A real Apache Kafka and a real redis-server, on loopback."""

import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

from nncusum_stream.cli.embedded import HOST, child_process, free_port, wait_for_port
from tests.services.support.certificates import write_certificates

JARS = Path(__file__).resolve().parents[3] / ".cache" / "kafka"
PASSWORD = "correct-horse-battery"


class Server:
    """A Server is a process that listens on a port, and can be killed and started again."""

    def __init__(self, name, command, port):
        self.name, self.command, self.port = name, [str(part) for part in command], port
        self._running = ExitStack()

    def launch(self, *arguments):
        self.child = self._running.enter_context(
            child_process(self.name, [*self.command, *arguments])
        )

    def start(self, *arguments):
        self.launch(*arguments)
        self.wait()

    def wait(self):
        wait_for_port(self.child, self.port, 120)

    def kill(self):
        self._running.close()

    def stop(self):
        self.child.process.terminate()
        self.child.process.wait(60)
        self.kill()


def kafka_node(folder, properties, format_arguments, port, quick_start=True):
    """Format the storage of one Kafka node, and return its server, not yet started."""
    if not any(JARS.glob("kafka_*.jar")):
        raise RuntimeError("Apache Kafka's jars are missing: run `make .cache/kafka`")
    properties = {
        "process.roles": "broker,controller",
        "log.dirs": folder / "kafka",
        "controller.listener.names": "CONTROLLER",
        "group.initial.rebalance.delay.ms": 0,
        "offsets.topic.num.partitions": 1,
        "log.cleaner.dedupe.buffer.size": 2 << 20,
        **properties,
    }
    file = folder / "server.properties"
    file.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    java = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    java += ["-XX:TieredStopAtLevel=1"] * quick_start + ["-cp", f"{JARS}/*"]
    arguments = ["format", "-t", "bm5jdXN1bS1zdHJlYW0tMQ", "-c", str(file), *format_arguments]
    subprocess.run([*java, "kafka.tools.StorageTool", *arguments], check=True, capture_output=True)
    return Server("Kafka", [*java, "kafka.Kafka", file], port)


def kafka_server(folder, quick_start=True):
    """Return a single Kafka node with plain, SASL and mutual TLS listeners, and their ports."""
    ports = {name: free_port() for name in ("PLAINTEXT", "SASL_SSL", "SSL", "CONTROLLER")}
    login = "org.apache.kafka.common.security.{} required {};"
    sasl = "listener.name.sasl_ssl.{}.sasl.jaas.config"
    properties = {
        "node.id": 1,
        "listeners": ",".join(f"{name}://{HOST}:{port}" for name, port in ports.items()),
        "listener.security.protocol.map": ",".join(
            f"{name}:{name.replace('CONTROLLER', 'PLAINTEXT')}" for name in ports
        ),
        "controller.quorum.bootstrap.servers": f"{HOST}:{ports['CONTROLLER']}",
        "auto.create.topics.enable": "false",
        "offsets.topic.replication.factor": 1,
        "transaction.state.log.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "log.cleaner.backoff.ms": 200,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "server.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        sasl.format("plain"): login.format(
            "plain.PlainLoginModule", f'user_app="{PASSWORD}" user_guest="{PASSWORD}"'
        ),
        sasl.format("scram-sha-512"): login.format("scram.ScramLoginModule", ""),
        # It takes unsigned tokens, and ends a connection when its token expires.
        sasl.format("oauthbearer"): login.format(
            "oauthbearer.OAuthBearerLoginModule", 'unsecuredLoginStringClaim_sub="broker"'
        ),
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": 3_600_000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:app;User:CN=client",  # so guest may do nothing
    }
    arguments = ["--standalone", "--add-scram", f"SCRAM-SHA-512=[name=app,password={PASSWORD}]"]
    return kafka_node(folder, properties, arguments, ports["PLAINTEXT"], quick_start), ports


def redis_server(folder):
    port, tls_port = free_port(), free_port()
    command = ["redis-server", "--bind", HOST, "--port", port, "--dir", folder, "--save", ""]
    command += ["--appendonly", "yes", "--tls-port", tls_port, "--tls-auth-clients", "no"]
    command += ["--tls-cert-file", folder / "server.pem", "--tls-key-file", folder / "server.pem"]
    command += ["--user", "app", "on", f">{PASSWORD}", "~test-*", "+@all", "-@dangerous"]
    return Server("redis-server", command, port), tls_port


@contextmanager
def real_services(folder, quick_start=True):
    write_certificates(folder)
    (kafka, ports), (store, tls_port) = kafka_server(folder, quick_start), redis_server(folder)
    try:
        kafka.start()
        store.start()
        yield SimpleNamespace(
            broker=f"{HOST}:{kafka.port}",
            redis=f"redis://{HOST}:{store.port}",
            kafka=kafka,
            store=store,
            folder=folder,
            sasl_broker=f"{HOST}:{ports['SASL_SSL']}",
            mutual_broker=f"{HOST}:{ports['SSL']}",
            tls_redis=f"{HOST}:{tls_port}",
        )
    finally:
        kafka.kill()
        store.kill()
