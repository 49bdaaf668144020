"""TLS, SASL and Redis users, against the real servers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.services.support.rig import eventful_rows, until
from tests.services.support.servers import PASSWORD

pytestmark = pytest.mark.kafka


def secure(rig, way, tmp_path):
    services = rig.services
    (secret := tmp_path / "password").write_text(f"{PASSWORD}\n")
    settings = {"tls_ca": services.folder / "ca.pem", "redis_ca": services.folder / "ca.pem"}
    settings |= {"redis": f"rediss://app:{PASSWORD}@{services.tls_redis}"}
    if way == "mutual":
        settings |= {"broker": services.mutual_broker, "tls_cert": services.folder / "client.pem"}
    else:
        settings |= {"broker": services.sasl_broker, "sasl_mechanism": way, "sasl_username": "app"}
        settings |= {"sasl_password_file": secret, "redis_password_file": secret}
        settings |= {"redis": f"rediss://app@{services.tls_redis}"}
    rig.env |= {f"NNCUSUM_{name.upper()}": str(value) for name, value in settings.items()}


@pytest.mark.parametrize("way", ["PLAIN", "SCRAM-SHA-512", "mutual"])
def test_the_worker_and_every_command_connect_securely_and_print_no_secret(rig, way, tmp_path):
    rig.prepare()
    secure(rig, way, tmp_path)
    worker = rig.worker("--log-level", "debug")
    np.save(tmp_path / "rows.npy", eventful_rows(400))
    results = [rig.run("send", tmp_path / "rows.npy")]
    until(lambda: rig.offset() == 400)
    results += [rig.run("alarms", "--once"), rig.run("status"), rig.run("reset", "--all")]
    assert [result.returncode for result in results] == [0] * 4
    assert "CHANGE" in results[1].stdout
    assert PASSWORD not in worker.log + worker.get("/status")[1] + repr(results)


def test_wrong_credentials_and_certificates_get_one_clear_line(rig, tmp_path):
    secure(rig, "SCRAM-SHA-512", tmp_path)
    (wrong := tmp_path / "wrong").write_text("not-the-password")
    stranger, port = rig.services.folder / "stranger.pem", rig.services.sasl_broker.split(":")[1]
    cases = [
        (["--sasl-password-file", wrong], "wrong user or password for Kafka"),
        (["--redis-password-file", wrong], "wrong user or password for Redis"),
        (["--tls-ca", stranger], "could not be verified"),
        (["--broker", f"localhost:{port}"], "could not be verified"),
        (["--redis-ca", stranger], "certificate verify failed"),
        (
            ["--sasl-mechanism", "PLAIN", "--sasl-username", "guest"],
            f"create them yourself: {rig.name}.observations",
        ),
    ]
    with ThreadPoolExecutor(3) as threads:  # most of the time goes in waiting for a connection
        results = list(threads.map(lambda case: rig.run("worker", *case[0]), cases))
    for result, (_, message) in zip(results, cases, strict=True):
        assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
        assert message in result.stderr
        assert "not-the-password" not in result.stderr
