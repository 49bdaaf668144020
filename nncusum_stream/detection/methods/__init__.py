"""The methods by name. Each is an ensemble of scorers, whose module is imported when it is used."""

from pkgutil import resolve_name
from typing import Any

DEFAULT_METHOD = "nn-cusum"

_BASELINES = {
    "paper": "baselines.paper:PaperMethod",
    "onnc": "baselines.onnc:OnncMethod",
    "onnr": "baselines.onnr:OnnrMethod",
    "wl-glr": "baselines.wl_glr:WlGlrMethod",
    "wl-cusum": "baselines.wl_cusum:WlCusumMethod",
    "mewma": "baselines.mewma:MewmaMethod",
    "h-cusum": "baselines.h_cusum:HCusumMethod",
}
_ENSEMBLES = {
    "checks": "checks:ColumnChecks",
    "independent": "independent:Independent",
    "series": "series:Series",
    **_BASELINES,
}
METHODS = (DEFAULT_METHOD, *_BASELINES)


def ensemble_named(name: str) -> Any:
    """A subclass of `Ensemble`, by its `name`."""
    return resolve_name(f"{__name__}.{_ENSEMBLES[name]}")


def ensemble_for(method: str) -> Any:
    """The subclass of `Ensemble` that a method uses on independent rows."""
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    return ensemble_named("independent" if method == DEFAULT_METHOD else method)
