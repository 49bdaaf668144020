import pkgutil
from importlib import import_module

from numba.extending import is_jitted

from nncusum_stream import detection
from tests import twins
from tests.twins.registry import TWINNED


def modules(package):
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    return [import_module(module.name) for module in found]


def test_every_kernel_has_a_twin():
    modules(twins)
    kernels = {v for module in modules(detection) for v in vars(module).values() if is_jitted(v)}
    assert len(kernels) > 30
    assert [f"{k.__module__}.{k.__name__}" for k in kernels - TWINNED] == []
