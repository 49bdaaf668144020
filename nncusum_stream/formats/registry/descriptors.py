"""From a registry's Protobuf schemas, as `.proto` text or as descriptors in base64, to types."""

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
_SCRATCH_NAME = "nncusum-schema.proto"
_COMPILE_SECONDS = 20


class Descriptors:
    def __init__(self, fetch: Callable[[Any], Any]) -> None:
        """`fetch` gives the schema that a reference names."""
        self._fetch, self._pool = fetch, DescriptorPool()
        self._files: dict[str, FileDescriptorProto] = {}

    def reader(self, schema: Any) -> ProtobufReader:
        declared = self._add("nncusum-root.proto", schema)
        return ProtobufReader(self._pool.FindFileByName(declared.name), declared)

    def _add(self, name: str, schema: Any) -> FileDescriptorProto:
        for reference in schema.references or ():
            if reference.name not in self._files:
                self._add(reference.name, self._fetch(reference))
        declared = _from_base64(schema.schema_str)
        for path in declared.dependency if declared else _IMPORT.findall(schema.schema_str):
            self._add_built_in(path)
        declared = declared or self._compiled(schema.schema_str)
        declared.name = name
        self._register(declared)
        return declared

    def _add_built_in(self, path: str) -> None:
        if path in self._files or not _BUILT_IN.fullmatch(path):
            return
        module = f"{path.removesuffix('.proto').replace('/', '.')}_pb2"
        package = "confluent_kafka.schema_registry." if path.startswith("confluent") else ""
        try:
            serialized = import_module(package + module).DESCRIPTOR.serialized_pb
        except ImportError:
            raise RecordError(
                "schema", f"its schema imports {path}, which is not installed"
            ) from None
        declared = FileDescriptorProto.FromString(serialized)
        declared.name = path
        for dependency in declared.dependency:
            self._add_built_in(dependency)
        self._register(declared)

    def _register(self, declared: FileDescriptorProto) -> None:
        try:
            self._pool.AddSerializedFile(declared.SerializeToString())
        except (TypeError, KeyError) as error:
            raise RecordError("schema", f"its schema cannot be read: {error!s:.200}") from None
        self._files[declared.name] = declared

    def _compiled(self, text: str) -> FileDescriptorProto:
        """In a folder of its own, so that it can import only what has been added here."""
        if find_spec("grpc_tools") is None:
            raise UnavailableError(
                "Protobuf schemas need an extra: install nncusum-stream with [protobuf]"
            )
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, _SCRATCH_NAME).write_text(text, "utf-8")
            known = FileDescriptorSet(file=self._files.values())
            Path(folder, "known").write_bytes(known.SerializeToString())
            options = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=made"]
            done = subprocess.run(
                [sys.executable, "-m", "grpc_tools.protoc", *options, _SCRATCH_NAME],
                cwd=folder,
                capture_output=True,
                text=True,
                timeout=_COMPILE_SECONDS,
            )
            if done.returncode:
                faults = re.findall(rf"^{_SCRATCH_NAME}:(.*)", done.stderr, re.M) or [done.stderr]
                raise RecordError("schema", f"its schema cannot be read: {faults[0]:.200}")
            made = FileDescriptorSet.FromString(Path(folder, "made").read_bytes())
        declared: FileDescriptorProto = made.file[0]
        return declared


def _from_base64(text: str) -> FileDescriptorProto | None:
    try:
        declared: FileDescriptorProto = FileDescriptorProto.FromString(
            base64.b64decode(text.strip(), validate=True)
        )
    except (ValueError, DecodeError):
        return None
    return declared
