"""This module compiles a registry's Protobuf schemas, from `.proto` text or base64 descriptors."""

import base64
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from nncusum_stream.formats.records import UnavailableError
from nncusum_stream.formats.registry.protobuf import ProtobufReader
from nncusum_stream.tabular.cells import RecordError

_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")
_BUILT_IN = re.compile(r"(google/(protobuf|type)|confluent(/type)?)/\w+\.proto")
"""A registry knows these, so a schema imports them without a reference."""
_MAP_ENTRY = re.compile(r"(\bmessage\s+(\w+)\s*\{[^{}]*?)\boption\s+map_entry\s*=\s*true\s*;")
"""A registry writes a map out as its entries' message, with an option that protoc refuses."""
_SCRATCH_NAME = "nncusum-schema.proto"
_COMPILE_TIMEOUT = 20  # seconds. It bounds how long one schema can hold up a partition


class ProtobufCompiler:
    """A ProtobufCompiler builds one schema's reader. `fetch` returns a referenced schema."""

    def __init__(self, fetch: Callable[[Any], Any]) -> None:
        self._fetch = fetch
        self._pool = DescriptorPool()
        self._files: dict[str, FileDescriptorProto] = {}

    def reader(self, schema: Any) -> ProtobufReader:
        proto = self._add("nncusum-root.proto", schema)
        return ProtobufReader(self._pool.FindFileByName(proto.name), proto)

    def _add(self, name: str, schema: Any) -> FileDescriptorProto:
        """Add a schema to the pool under a file name, after everything that it imports."""
        for reference in schema.references or ():
            if reference.name not in self._files:
                self._add(reference.name, self._fetch(reference))
        proto = _from_base64(schema.schema_str)
        for path in proto.dependency if proto else _IMPORT.findall(schema.schema_str):
            self._add_built_in(path)
        proto = proto or self._compile(schema.schema_str)
        proto.name = name
        self._register(proto)
        return proto

    def _add_built_in(self, path: str) -> None:
        if path in self._files or not _BUILT_IN.fullmatch(path):
            return
        module = f"{path.removesuffix('.proto').replace('/', '.')}_pb2"
        package = "confluent_kafka.schema_registry." if path.startswith("confluent") else ""
        try:
            serialized = import_module(package + module).DESCRIPTOR.serialized_pb
        except ImportError:
            raise RecordError(
                "schema",
                f"its schema imports {path}, which is not installed; see the [protobuf] extra",
            ) from None
        proto = FileDescriptorProto.FromString(serialized)
        proto.name = path
        for dependency in proto.dependency:
            self._add_built_in(dependency)
        self._register(proto)

    def _register(self, proto: FileDescriptorProto) -> None:
        try:
            self._pool.AddSerializedFile(proto.SerializeToString())
        except (TypeError, KeyError) as error:
            raise RecordError("schema", f"its schema cannot be read: {error!s:.200}") from None
        self._files[proto.name] = proto

    def _compile(self, text: str) -> FileDescriptorProto:
        """Run protoc in an empty folder, so that a schema can import only what is in the pool."""
        if find_spec("grpc_tools") is None:
            raise UnavailableError(
                "Protobuf schemas need an extra: install nncusum-stream with [protobuf]"
            )
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, _SCRATCH_NAME).write_text(_MAP_ENTRY.sub(r"\1", text), "utf-8")
            known = FileDescriptorSet(file=self._files.values())
            Path(folder, "known").write_bytes(known.SerializeToString())
            options = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=made"]
            process = subprocess.run(
                [sys.executable, "-m", "grpc_tools.protoc", *options, _SCRATCH_NAME],
                cwd=folder,
                capture_output=True,
                text=True,
                timeout=_COMPILE_TIMEOUT,
            )
            if process.returncode:
                first = re.search(rf"^{_SCRATCH_NAME}:(.*)", process.stderr, re.M)
                problem = first[1] if first else process.stderr
                raise RecordError("schema", f"its schema cannot be read: {problem:.200}")
            output = FileDescriptorSet.FromString(Path(folder, "made").read_bytes())
        proto: FileDescriptorProto = output.file[0]
        _mark_map_entries(proto.message_type, {name for _, name in _MAP_ENTRY.findall(text)})
        return proto


def _mark_map_entries(messages: Any, names: set[str]) -> None:
    """Put back the option that `_MAP_ENTRY` took out of the messages with these names."""
    for message in messages:
        if message.name in names and [field.name for field in message.field] == ["key", "value"]:
            message.options.map_entry = True
            for field in message.field:  # a map's key and value cannot be optional
                field.ClearField("oneof_index")
                field.ClearField("proto3_optional")
            message.ClearField("oneof_decl")
        _mark_map_entries(message.nested_type, names)


def _from_base64(text: str) -> FileDescriptorProto | None:
    """Return the descriptor that the text encodes, or None if it is `.proto` text."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text.strip(), validate=True))
    except (ValueError, DecodeError):
        return None
