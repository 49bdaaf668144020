"""This package groups scorers into ensembles, and finds the ensemble of a method by its name.

An ensemble's module is imported only when it is used.
"""

from pkgutil import resolve_name
from typing import Any

DEFAULT_METHOD = "nn-cusum"

_PAPER_METHODS = {
    "paper": "paper.paper:PaperMethod",
    "onnc": "paper.onnc:OnncMethod",
    "onnr": "paper.onnr:OnnrMethod",
    "wl-glr": "paper.wl_glr:WlGlrMethod",
    "wl-cusum": "paper.wl_cusum:WlCusumMethod",
    "mewma": "paper.mewma:MewmaMethod",
    "h-cusum": "paper.h_cusum:HCusumMethod",
}
_ENSEMBLES = {
    "checks": "methods.checks:ColumnChecks",
    "independent": "methods.independent:IndependentEnsemble",
    "series": "methods.series:SeriesEnsemble",
    **_PAPER_METHODS,
}
METHODS = (DEFAULT_METHOD, *_PAPER_METHODS)


def ensemble_named(name: str) -> Any:
    """Return the subclass of `Ensemble` that has this `name`."""
    return resolve_name(f"nncusum_stream.detection.{_ENSEMBLES[name]}")


def ensemble_for(method: str) -> Any:
    """Return the subclass of `Ensemble` that a method uses on independent rows."""
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    return ensemble_named("independent" if method == DEFAULT_METHOD else method)
