"""This module parses a Redis URL, which names one server, the nodes of a cluster, or sentinels."""

import re
from contextlib import suppress
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

_SCHEME = re.compile(r"(rediss?)(?:\+(sentinel|cluster))?|unix")
_PORTS = {"single": 6379, "cluster": 6379, "sentinel": 26379}  # Redis's defaults
_EXPECTED = (
    "expected a URL such as redis://host:6379, rediss://user@host:6380,"
    " redis+sentinel://a,b/mymaster or redis+cluster://a,b"
)


class RedisAddress(NamedTuple):
    """A RedisAddress holds the parts of the URL that --redis gives."""

    kind: str  # "single", "sentinel" or "cluster"
    tls: bool
    hosts: list[tuple[str, int]]
    service: str  # Sentinel's name for the primary
    first_url: str  # of the first host alone, with the credentials, database and options
    shown: str  # the URL without its credentials, for messages
    without_password: str  # the whole URL, less any password

    @classmethod
    def parse(cls, url: str) -> Self:
        """Parse a URL, or raise a `ValueError` that does not repeat its password.

        >>> address = RedisAddress.parse("redis+sentinel://me:pw@a,b:5000/main/2")
        >>> address.hosts, address.service, address.first_url
        ([('a', 26379), ('b', 5000)], 'main', 'redis://me:pw@a/2')
        """
        scheme, _, rest = url.partition("://")
        parts = re.fullmatch(r"([^/?#]*@)?([^/?#@]*)([^?#@]*)(\?.*)?", rest)
        match = _SCHEME.fullmatch(scheme.lower())
        if not (match and parts):
            raise ValueError(_EXPECTED)
        login, names, path, query = parts.groups("")
        kind = match[2] or "single"
        hosts = [_host_and_port(name, _PORTS[kind]) for name in names.split(",")]
        if kind == "single" and len(hosts) > 1:
            raise ValueError(_EXPECTED)
        shown = f"{scheme}://{names}{path}"
        service = ""
        if kind == "sentinel":
            service, slash, database = path[1:].partition("/")
            path = slash + database
            if not service:
                raise ValueError("name the primary, as in redis+sentinel://host:26379/mymaster")
        first_url = f"{match[1] or 'unix'}://{login}{names.partition(',')[0]}{path}{query}"
        public = _without_password(url, login, query)
        return cls(kind, match[1] == "rediss", hosts, unquote(service), first_url, shown, public)


def _without_password(url: str, login: str, query: str) -> str:
    """Return a URL with no password in its `login` or its `query`, which are parts of it.

    >>> RedisAddress.parse("rediss://me:pw@a/2?ssl_password=pw&db=1").without_password
    'rediss://me@a/2?db=1'
    """
    user = login.removesuffix("@").partition(":")[0]
    options = "&".join(o for o in query[1:].split("&") if "password" not in unquote(o).lower())
    url = url.removesuffix(query).replace(login, user and f"{user}@", 1)
    return url + (options and f"?{options}")


def _host_and_port(name: str, default_port: int) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(f"//{name}")
        if parts.port != 0:
            return parts.hostname or "localhost", parts.port or default_port
    raise ValueError(_EXPECTED)
