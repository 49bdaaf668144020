"""Reading Protobuf by a registry's schema, within the limits on one record."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.rows import DEEPEST, MOST_VALUES

_MOST_MEMORY = 400e6
_FIELD = 16  # bytes of memory, at most, for each field of a parsed message
_LEAST_BYTES = 2  # of a message within another
_LONGEST_DECIMAL = 400  # bytes
_LONGEST_VARINT = 5  # bytes, for an index


class ProtobufReader:
    """A value is the place of its message among the schema's, and then that message."""

    def __init__(self, file: Any, declared: Any) -> None:
        """`file` is the schema's descriptor, and `declared` what that was built from."""
        self._file, self._declared = file, declared
        self._longest: dict[str, float] = {}

    def __call__(self, data: bytes) -> Any:
        descriptor, start = self._message_type(data)
        if descriptor.full_name not in self._longest:
            widest = max((len(nested.fields) for nested in _within(descriptor, set())), default=0)
            self._longest[descriptor.full_name] = (
                _LEAST_BYTES * _MOST_MEMORY / _FIELD / (widest + 4)
            )
        if len(data) > self._longest[descriptor.full_name]:
            raise RecordError("limit", f"{len(data):,} bytes are too many for so wide a schema")
        try:
            message = GetMessageClass(descriptor).FromString(data[start:])
        except DecodeError as error:
            raise RecordError("syntax", f"not Protobuf of its schema: {error!s:.200}") from None
        return _Unpacking().message(message, 1)

    def _message_type(self, data: bytes) -> tuple[Any, int]:
        """And where the message starts. An empty list of places stands for the first message."""
        count, at = _index(data, 0)
        if not 0 <= count <= DEEPEST:
            raise RecordError("syntax", "not Protobuf as a schema registry frames it")
        names, choices = [self._declared.package], self._declared.message_type
        for _ in range(count or 1):
            place, at = _index(data, at) if count else (0, at)
            if not 0 <= place < len(choices):
                raise RecordError("schema", f"its schema has no message {place}")
            names.append(choices[place].name)
            choices = choices[place].nested_type
        return self._file.pool.FindMessageTypeByName(".".join(filter(None, names))), at


def _index(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag varint, and where it ends."""
    number = 0
    for place, byte in enumerate(data[at : at + _LONGEST_VARINT]):
        number |= (byte & 127) << 7 * place
        if byte < 128:
            return (number >> 1) ^ -(number & 1), at + place + 1
    raise RecordError("syntax", "not Protobuf as a schema registry frames it")


def _within(descriptor: Any, seen: set[str]) -> Iterator[Any]:
    """The types of message that it holds, at any depth."""
    for field in descriptor.fields:
        if (nested := field.message_type) and nested.full_name not in seen:
            seen.add(nested.full_name)
            yield nested
            yield from _within(nested, seen)


class _Unpacking:
    """A zero is not sent, and is still a zero. Only a field that tracks presence is missing."""

    def __init__(self) -> None:
        self._count = 0

    def message(self, message: Any, depth: int) -> Any:
        descriptor = message.DESCRIPTOR
        if depth > DEEPEST:
            raise RecordError("limit", f"nested more than {DEEPEST} deep")
        if descriptor.file.name == "google/protobuf/wrappers.proto":
            return message.value
        if descriptor.full_name in ("google.protobuf.Timestamp", "google.protobuf.Duration"):
            return message.seconds + message.nanos / 1e9
        if descriptor.full_name == "confluent.type.Decimal":
            if len(message.value) > _LONGEST_DECIMAL:
                raise RecordError("limit", f"a decimal is over {_LONGEST_DECIMAL} bytes long")
            return float(Decimal(f"{int.from_bytes(message.value, signed=True)}e{-message.scale}"))
        self._take(len(descriptor.fields) + 1)
        return {
            field.name: self._field(field, getattr(message, field.name), depth)
            for field in descriptor.fields
            if not field.has_presence or message.HasField(field.name)
        }

    def _field(self, field: Any, value: Any, depth: int) -> Any:
        if not field.is_repeated:
            return self._value(field, value, depth)
        self._take(len(value))
        if field.message_type and field.message_type.GetOptions().map_entry:
            of_values = field.message_type.fields_by_name["value"]
            return {str(key): self._value(of_values, value[key], depth) for key in sorted(value)}
        return [self._value(field, item, depth) for item in value]

    def _value(self, field: Any, value: Any, depth: int) -> Any:
        if field.message_type:
            return self.message(value, depth + 1)
        if field.enum_type:
            known = field.enum_type.values_by_number.get(value)
            return known.name if known else f"({value})"
        return value.hex() if field.type == FieldDescriptor.TYPE_BYTES else value

    def _take(self, count: int) -> None:
        self._count += count
        if self._count > MOST_VALUES:
            raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")
