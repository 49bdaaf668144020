"""The fast paths for a record of readings give what the general path gives."""

import json

from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.producers import influx, telegraf
from nncusum_stream.formats.series_cache import SeriesNameCache, numeric_sample

words = st.sampled_from(["value", "i", "hi", "host", "a.b", "x{y}", "é"])
numbers = st.integers(-(2**60), 2**60) | st.floats(-1e6, 1e6).map(lambda x: round(x, 3))
tags, fields = st.dictionaries(words, words), st.dictionaries(words, numbers, min_size=1)


@given(words, tags, fields)
def test_a_plain_line_is_read_as_any_other(name, tags, fields):
    head = ",".join([name, *map("=".join, tags.items())])
    values = ",".join(f"{n}={v}{'i' * isinstance(v, int)}" for n, v in fields.items())
    line = f"{head} {values} 1700000000000000000"
    expected = [influx._sample(*influx._LINE.match(line).groups())]
    assert influx.samples(line.encode()) == expected
    assert influx.single_sample(line.encode()) == (expected if line.isascii() else None)


@given(words, tags, fields)
def test_a_repeated_metric_gives_the_same_readings(name, tags, fields):
    metric = {"name": name, "tags": tags, "fields": fields, "timestamp": 1_700_000_000}
    parsed = json.loads(json.dumps(metric))
    cache = SeriesNameCache()
    extracted = RowExtractor(keyed=True).extract(parsed, "k")
    if telegraf.single_sample(parsed) is None:
        assert max(map(abs, fields.values())) >= 2**53
        return
    cache.remember(sample := numeric_sample(parsed, b"k"), extracted)
    signature, values, time = sample
    key, names = cache[signature]
    assert [(n, v, time) for n, v in zip(names, values, strict=True)] == extracted.readings[key]
