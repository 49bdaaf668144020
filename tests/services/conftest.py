from contextlib import closing

import pytest

from nncusum_stream.cli.embedded import embedded_services
from tests.services.support.forks import warm_child
from tests.services.support.rig import Rig
from tests.services.support.servers import real_services

collect_ignore = ["support/doomed.py", "support/warm.py"]


@pytest.fixture(scope="session")
def services(request, tmp_path_factory):
    real = request.config.getoption("--kafka")
    with (
        real_services(tmp_path_factory.mktemp("services"))
        if real
        else embedded_services() as running
    ):
        yield running


@pytest.fixture
def rig(services):
    with closing(Rig(services, launch=warm_child)) as rig:
        yield rig
