"""This package detects changes in streams of numeric vectors, online.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(2000, 5))).detector()
>>> detector.update(rng.normal(size=(500, 5)))
[]
>>> [event] = detector.update(rng.normal(size=(100, 5)) + [0, 0, 2, 0, 0])
>>> event.kind, event.features[0].name, event.features[0].moved
('change', '2', 'up')
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nncusum_stream.detection.api.calibration import ReferenceWarning, calibrate
    from nncusum_stream.detection.api.detector import Detector
    from nncusum_stream.detection.api.profile import Profile
    from nncusum_stream.detection.api.scan import Scan
    from nncusum_stream.detection.events import Event, Feature
    from nncusum_stream.detection.rules.maintenance import Maintenance
    from nncusum_stream.detection.rules.rule import Rule
    from nncusum_stream.service.pipeline import attach

__version__ = "0.3.0"
__all__ = [
    "Detector",
    "Event",
    "Feature",
    "Maintenance",
    "Profile",
    "ReferenceWarning",
    "Rule",
    "Scan",
    "attach",
    "calibrate",
]

# Each is imported on first use, so that `nncusum-stream --help` does not wait for the numerics.
_MODULES = {
    "Detector": "detection.api.detector",
    "Event": "detection.events",
    "Feature": "detection.events",
    "Maintenance": "detection.rules.maintenance",
    "Profile": "detection.api.profile",
    "ReferenceWarning": "detection.api.calibration",
    "Rule": "detection.rules.rule",
    "Scan": "detection.api.scan",
    "attach": "service.pipeline",
    "calibrate": "detection.api.calibration",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
