"""From settings to the means of reading and of calibrating."""

import pkgutil
import re
from collections.abc import Sequence
from typing import Any

from nncusum_stream.calibration.calibrator import Calibrator
from nncusum_stream.detection.fitting.parameters import CalibrationParameters
from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.producers.narrow import Narrow
from nncusum_stream.formats.selection import Where
from nncusum_stream.service.settings import Detection, Records


def extractor_for(settings: Records, key_fields: Sequence[str], keyed: bool) -> RowExtractor:
    name_field, roots = settings.name_field, frozenset[str]()
    if isinstance(settings, Detection):
        patterns = *settings.fields, *settings.ignore, *settings.kinds
        roots = frozenset(re.split(r"[.:*]", pattern)[0] for pattern in patterns)
    return RowExtractor(
        keyed=keyed,
        key_fields=key_fields,
        narrow=Narrow(name_field, settings.value_field or "value") if name_field else None,
        columns=settings.columns,
        where=Where.parse(settings.where),
        roots=roots,
    )


def calibrator_for(settings: Detection, extractor: RowExtractor) -> Calibrator:
    """Raises `ValueError` for options that the method does not take."""
    network: Any = None
    if settings.network:
        try:
            network = pkgutil.resolve_name(settings.network)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"--network: cannot load {settings.network!r}: {error}") from None
    parameters = CalibrationParameters(
        settings.arl,
        settings.seed,
        settings.method,
        settings.ignore,
        settings.tolerance,
        settings.adapt,
        settings.options,
        settings.kinds,
        network,
    )
    parameters.method_options()
    return Calibrator(
        parameters,
        settings.fields,
        [*extractor.key_fields, *extractor.where.fields],
        extractor.keyed,
    )
