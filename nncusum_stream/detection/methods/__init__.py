"""The methods by name. A method's module is imported only when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from nncusum_stream.detection.methods.interface import Method

_MODULES = {
    "nn-cusum": "nncusum",
    "paper": "paper",
    "onnc": "onnc",
    "onnr": "onnr",
    "wl-glr": "wl_glr",
    "wl-cusum": "wl_cusum",
    "mewma": "mewma",
    "h-cusum": "h_cusum",
}
METHODS = tuple(_MODULES)


def method_named(name: str) -> "Method":
    if name not in _MODULES:
        raise ValueError(f"unknown method {name!r}: choose from {', '.join(METHODS)}")
    return cast("Method", import_module(f"{__name__}.{_MODULES[name]}"))
