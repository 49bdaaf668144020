"""This module defines `calibrate`, which fits a profile to a reference of normal rows."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.detection.api.self_check import Remedies, with_self_check
from nncusum_stream.detection.fitting.fit import fit_model
from nncusum_stream.detection.fitting.parameters import CalibrationParameters, IgnoreEntry
from nncusum_stream.detection.fitting.reference import RawReference
from nncusum_stream.detection.methods import DEFAULT_METHOD
from nncusum_stream.detection.scorers.interface import Progress
from nncusum_stream.limits import RECOMMENDED_ROWS
from nncusum_stream.tabular.durations import parse_arl
from nncusum_stream.tabular.inputs import as_reference
from nncusum_stream.tabular.layout import Layout

_REMEDIES = Remedies("give each source its own profile and detector", "ignore=[{!r}]")


class ReferenceWarning(UserWarning):
    """Part of the reference was dropped, was treated specially or falls short."""


def calibrate(
    reference: Any,
    arl: float | str = 1_000_000,
    seed: int = 0,
    *,
    method: str = DEFAULT_METHOD,
    names: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    tolerance: float = 0.0,
    adapt: int = 0,
    network: Any = None,
    progress: Progress | None = None,
    times: Any = None,
    kinds: Mapping[str, str] | None = None,
    rolling: int | str | None = None,
    **options: Any,
) -> Profile:
    """Learn what normal looks like, and set the threshold for a false-alarm rate.

    Args:
        reference: Normal rows in time order, as an array (rows, features), a data frame or a
            list of mappings; or a list of such segments, each consecutive in time. NaN is
            missing. In frames and mappings, text is read as categories, and ids and times are not
            watched.
        arl: The average run length: the mean number of observations between false alarms on an
            endless normal stream. Or a period and a rate, such as `"30 days at 50/s"`.
        seed: The same reference, arguments and seed give the same profile.
        method: How rows are scored.
        names: The features' names, where the reference does not carry them.
        ignore: Features to leave out. `"name:up"` and `"name:down"` ignore one direction.
        tolerance: Overlook shifts of less than this many reference standard deviations, and
            changes of spread by less than a factor of one plus this.
        adapt: If not 0, this many rows after an alarm become a detector's new reference.
        network: A `torch.nn.Module` from (rows, features) to one score per row, or a function
            from the number of features to one. It replaces the default method's hidden layer.
        progress: Called with the fraction of the work that is done.
        times: When each row was taken, as datetimes or Unix times; one list for each segment.
            By default a frame's time column or index. They give a cycle its phase.
        kinds: The kind of some features, where calibration should not infer it: `"plain"`,
            `"counter"`, `"angle"`, `"held"`, `"code"` or `"no-data:VALUE"`. See `Profile.kinds`.
        rolling: Take the latest rows as normal, and not the reference for ever. It is a number of
            rows, or a length of time such as `"14d"`.
        options: The method's own options, such as `window` and `loss` for `"paper"`.
    """
    ignore = [ignore] if isinstance(ignore, str) else list(map(str, ignore))
    adapt = 2 * RECOMMENDED_ROWS if adapt is True else int(adapt)
    kinds = {str(name): kind for name, kind in (kinds or {}).items()}
    one_sided = [entry.name for entry in map(IgnoreEntry.parse, ignore) if entry.direction]
    parsed = as_reference(reference, names, times, {*kinds, *one_sided}, ignore)
    layout = parsed.layout
    non_features = set(layout.columns) - set(layout.names)
    ignore = [entry for entry in [*ignore, *parsed.ids] if entry not in non_features]
    parameters = CalibrationParameters(
        parse_arl(arl),
        seed,
        method,
        ignore,
        tolerance,
        adapt,
        options,
        kinds,
        network,
        str(rolling or ""),
    )
    raw = RawReference.of(parsed.segments, layout.names)
    model = fit_model(raw, parameters, progress, parsed.notes)
    model = with_self_check(model, parsed.segments, _REMEDIES)
    if layout != Layout.from_names(layout.names):
        model = replace(model, layout=layout)
    profile = Profile(model)
    for warning in profile.warnings:
        warnings.warn(warning, ReferenceWarning, stacklevel=2)
    return profile
