"""From settings to the means of calibrating."""

import pkgutil
from typing import Any

from nncusum_stream.detection.recipe import Recipe
from nncusum_stream.formats.reference import Calibrator
from nncusum_stream.service.settings import Detection


def calibrator_for(settings: Detection, key_field: str | None = None) -> Calibrator:
    """Raises `ValueError` for options that the method does not take."""
    network: Any = None
    if settings.network:
        try:
            network = pkgutil.resolve_name(settings.network)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"--network: cannot load {settings.network!r}: {error}") from None
    recipe = Recipe(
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
    recipe.method_options()
    return Calibrator(recipe, settings.fields, [key_field] if key_field else [])
