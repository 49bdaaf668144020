import json
from types import SimpleNamespace

from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.records import Decoder


def record(value, headers=()):
    return SimpleNamespace(value=value, headers=headers, key=None, topic="t", partition=0, offset=0)


def extract(value, key=None, extractor=None, **decoding):
    """Decode and extract a value, which is bytes, None, or anything that JSON holds."""
    value = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
    return (extractor or RowExtractor()).extract(Decoder(**decoding).decode(record(value)), key)


def rows(value, **options):
    return [row for _, row in extract(value, **options).rows]
