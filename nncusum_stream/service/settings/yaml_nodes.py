"""This module reads YAML as text, lists and mappings, each with its file and line.

No object is constructed, and no type is guessed. So `no`, `02:00` and `007` stay as they were
written, and a value means what it would mean after a flag.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import yaml

_STANDARD_TAG = re.compile(r"tag:yaml\.org,2002:[a-z]+")
_QUOTING = "Check the indentation, and quote a value that starts with a symbol, as in '*-db'"


class Node(NamedTuple):
    """A Node is one value in a YAML file. Its methods raise `ValueError` for a wrong shape."""

    path: Path
    line: int
    key: str  # that it stands under, or "" for the whole file
    content: Any  # PyYAML's node, or None for an empty file

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    @property
    def is_empty(self) -> bool:
        return self.content is None or self.content.value == "" or self.content.tag[-5:] == ":null"

    def error(self, problem: str) -> ValueError:
        return ValueError(": ".join(filter(None, (self.place, self.key, problem))))

    def text(self) -> str:
        if self.is_empty:
            raise self.error("it has no value")
        if not isinstance(self.content, yaml.ScalarNode):
            raise self.error("expected a single value")
        return str(self.content.value)

    def value(self, container: type | None = None) -> Any:
        """Return the text, or a list or dictionary of texts if `container` allows that."""
        if container is list and isinstance(self.content, yaml.SequenceNode):
            return [item.text() for item in self.items()]
        if container is dict and isinstance(self.content, yaml.MappingNode):
            return {key: node.text() for key, node in self.mapping().items()}
        return self.text()

    def items(self) -> list["Node"]:
        if self.is_empty:
            return []
        if not isinstance(self.content, yaml.SequenceNode):
            raise self.error("expected a list, with '- ' before each entry")
        return [self._child(item, self.key, item) for item in self.content.value]

    def mapping(self, known: Collection[str] | None = None) -> dict[str, "Node"]:
        """Return the values by key. Keys must be among `known`, if given, where - stands for _."""
        if self.is_empty:
            return {}
        if not isinstance(self.content, yaml.MappingNode):
            raise self.error("expected lines of the form 'name: value'")
        nodes: dict[str, Node] = {}
        for name, content in self.content.value:
            key = self._child(name, self.key, name).text()
            if known is not None:
                key = self._child(name, key, name)._known_key(known)
            node = self._child(name, key, content)
            if key in nodes:
                raise node.error(f"it is already set on line {nodes[key].line}")
            nodes[key] = node
        return nodes

    def _known_key(self, known: Collection[str]) -> str:
        if (key := self.key.replace("-", "_")) in known:
            return key
        word = re.split(r"[^\w-]", self.key)[0]  # the rest may be a secret, as in password:abc
        close = get_close_matches(word.replace("-", "_").lower(), known, 1)
        advice = f"did you mean {close[0]}?" if close else "see docs/configuration.md"
        raise self._replace(key=word).error(f"unknown name; {advice}")

    def _child(self, start: Any, key: str, content: Any) -> "Node":
        node = Node(self.path, start.start_mark.line + 1, key, content)
        if not _STANDARD_TAG.fullmatch(content.tag):
            raise node.error("tags are not read; quote a value that starts with !")
        return node


def read_yaml(path: Path) -> Node:
    """Parse a file, or raise a `ValueError` that quotes none of it, since it may hold secrets."""
    try:
        data = path.read_bytes()
        content = yaml.compose(data, yaml.SafeLoader)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except RecursionError:
        raise ValueError(f"{path}: it is nested too deeply") from None
    except yaml.reader.ReaderError as error:
        line = data.count(b"\n", 0, error.position) + 1
        raise ValueError(f"{path}, line {line}: it is not UTF-8 text") from None
    except yaml.MarkedYAMLError as error:
        raise ValueError(f"{path}, {_syntax_problem(error)}. {_QUOTING}") from None
    return Node(path, content.start_mark.line + 1 if content else 1, "", content)


def _syntax_problem(error: Any) -> str:
    # An unfinished quote, bracket or key is noticed only on a later line.
    is_unfinished = re.search("scanning|flow", error.context or "") and error.context_mark
    mark = error.context_mark if is_unfinished else error.problem_mark
    problem = re.split(r",? but (?=found|got)|['\"]", error.problem)
    words = next(filter(None, problem), "").removeprefix("but ").strip()
    return f"line {mark.line + 1}: not valid YAML ({words})"
