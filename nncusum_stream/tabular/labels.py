"""The names of series, such as `disk.free{device=sda1,host=web-a}`, and which labels matter.

A row that was put together from readings has a field for each series, and the field `TIME`. A
feature is named by its metric and only those labels that tell it from others sent beside it. So
hosts share their features' names, and a pod that is replaced keeps them.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import groupby

from nncusum_stream.tabular.rows import Row

TIME = "(time)"

_SPECIAL = re.compile(r"[\\,={}]")
_METRIC = re.compile(r"(?:\\.|[^\\{])*+", re.S)
_LABEL = re.compile(r"[{,]((?:\\.|[^\\=])*+)=((?:\\.|[^\\,}])*+)", re.S)
_LONGEST_VALUE = 40  # by judgement: a longer one is an id or a checksum
_IDS = re.compile(r"(^|[._])(id|uid|uuid|pid)$")


def suffix(labels: Mapping[str, str]) -> str:
    """
    >>> suffix({"path": "/a,b", "device": "sda1"})
    '{device=sda1,path=/a\\\\,b}'
    """
    pairs = ",".join(f"{escaped(name)}={escaped(labels[name])}" for name in sorted(labels))
    return f"{{{pairs}}}" if pairs else ""


def escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)


@lru_cache(20_000)
def split(series: str) -> tuple[str, dict[str, str]]:
    """Its metric and its labels, all still escaped. The labels must not be changed."""
    metric = _METRIC.match(series)[0]  # type: ignore[index]
    return metric, dict(_LABEL.findall(series, len(metric)))


def feature_name(series: str, distinguishing: Mapping[str, Collection[str]]) -> str:
    metric, labels = split(series)
    kept = distinguishing.get(metric, ())
    pairs = ",".join(f"{name}={value}" for name, value in labels.items() if name in kept)
    return f"{metric}{{{pairs}}}" if pairs else metric


def shared_labels(series: str, other: str) -> int:
    return len(split(series)[1].items() & split(other)[1].items())


def is_of_readings(row: Row) -> bool:
    return isinstance(row, dict) and TIME in row


def find_distinguishing(stretches: Sequence[Sequence[Row]]) -> dict[str, list[str]]:
    """By metric, the labels that differ between two of its series that were alive at once."""
    rivals: dict[str, set[tuple[str, ...]]] = defaultdict(set)
    for stretch in stretches:
        longest: dict[str, tuple[int, str]] = {}  # by metric, the series so far that ends last
        for series, (first, last) in _lifetimes(stretch).items():
            metric = _metric(series)
            end, other = longest.get(metric, (-1, ""))
            if first <= end:
                rivals[metric].add((other, series))
            if last > end:
                longest[metric] = last, series
    for stretch in stretches:  # pairs may miss some that are surely side by side
        widest = max(filter(is_of_readings, stretch), key=len, default=())
        for metric, together in groupby(sorted(map(str, widest), key=_metric), _metric):
            if metric in rivals:
                rivals[metric].add(tuple(together))
    return {metric: _telling_apart(groups) for metric, groups in rivals.items()}


def _metric(series: str) -> str:
    return split(series)[0]


def _lifetimes(stretch: Sequence[Row]) -> dict[str, tuple[int, int]]:
    """The first and last row of each series, in the order of the first."""
    lifetimes: dict[str, tuple[int, int]] = {}
    for index, row in enumerate(stretch):
        for series in row if isinstance(row, dict) and TIME in row else ():
            lifetimes[series] = lifetimes.get(series, (index,))[0], index
    return lifetimes


def _telling_apart(rivals: Collection[tuple[str, ...]]) -> list[str]:
    """An id changes at a restart, so it counts only where nothing else will do."""
    groups = [[split(series)[1] for series in group] for group in rivals]
    every = [labels for group in groups for labels in group]
    differing = {
        name
        for first, *rest in groups
        for other in rest
        for name, _ in first.items() ^ other.items()
    }

    def suffice(names: Collection[str]) -> bool:
        named = ({tuple(map(labels.get, names)) for labels in group} for group in groups)
        return list(map(len, named)) == list(map(len, groups))

    for name in sorted(differing):
        is_long = any(len(labels.get(name, "")) > _LONGEST_VALUE for labels in every)
        if (is_long or _IDS.search(name)) and suffice(differing - {name}):
            differing.remove(name)
    return sorted(differing)
