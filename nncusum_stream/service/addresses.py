"""The URL of Redis, which may name several servers."""

import re
from typing import Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

_SCHEME = re.compile(r"(rediss?)(?:\+(sentinel|cluster))?|unix")
_PORTS = {"single": 6379, "cluster": 6379, "sentinel": 26379}


class RedisAddress(NamedTuple):
    kind: Literal["single", "sentinel", "cluster"]
    tls: bool
    hosts: list[tuple[str, int]]
    service: str  # that Sentinel knows the primary by
    first_url: str  # of the first host alone, with the credentials, database and options
    shown: str  # with no credentials

    @classmethod
    def parse(cls, url: str) -> Self:
        """Raises `ValueError`, which does not repeat the URL.

        >>> address = RedisAddress.parse("redis+sentinel://me:pw@a,b:5000/main/2")
        >>> address.hosts, address.service, address.first_url
        ([('a', 26379), ('b', 5000)], 'main', 'redis://me:pw@a/2')
        """
        scheme, _, rest = url.partition("://")
        parts = re.fullmatch(r"([^/?#]*@)?([^/?#@]*)([^?#@]*)(\?.*)?", rest)
        if not ((found := _SCHEME.fullmatch(scheme.lower())) and parts):
            raise _wrong()
        login, names, path, query = (part or "" for part in parts.groups())
        kind: Literal["single", "sentinel", "cluster"] = found[2] or "single"  # type: ignore[assignment]
        try:
            each = [urlsplit(f"//{name}") for name in names.split(",")]
            hosts = [
                (h.hostname or "localhost", _PORTS[kind] if h.port is None else h.port)
                for h in each
            ]
        except ValueError:
            raise _wrong() from None
        if any(port == 0 for _, port in hosts) or (kind == "single" and len(hosts) > 1):
            raise _wrong()
        shown, service = f"{scheme}://{names}{path}", ""
        if kind == "sentinel":
            service, slash, database = path[1:].partition("/")
            path = slash + database
            if not service:
                raise ValueError("name the primary, as in redis+sentinel://host:26379/mymaster")
        first_url = f"{found[1] or 'unix'}://{login}{names.partition(',')[0]}{path}{query}"
        return cls(kind, found[1] == "rediss", hosts, unquote(service), first_url, shown)


def _wrong() -> ValueError:
    return ValueError(
        "expected a URL such as redis://host:6379, rediss://user@host:6380,"
        " redis+sentinel://a,b/mymaster or redis+cluster://a,b"
    )
