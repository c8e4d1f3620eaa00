"""Protobuf payloads as JSON, under the schema's own field names. An enum is its name, and a time ISO 8601."""

import base64
import io
from collections.abc import Callable
from typing import Any

import orjson
from google.protobuf import json_format, message_factory
from google.protobuf.descriptor_pool import DescriptorPool

from ...models.errors import EbbtideError
from .proto_files import compile_schema

_OWN_JSON_FORM = {
    f"google.protobuf.{name}" for name in ("Timestamp", "Duration", "Struct", "Value", "ListValue")
}
_ABSENT_AT_DEFAULT = {"needs_reply", "answers", "words", "sentiment", "capacity", "queues"}
"""Protobuf cannot tell these from unset, and an unset `needs_reply` must not read as "no reply is owed"."""


def reader(text: str, imports: dict[str, str]) -> Callable[[bytes], bytes]:
    files = compile_schema(text, imports)
    pool = DescriptorPool()
    for file in files:
        pool.Add(file)
    root = files[-1]

    def read(payload: bytes) -> bytes:
        stream = io.BytesIO(payload)
        descriptor = pool.FindMessageTypeByName(_message_name(root, stream))
        return orjson.dumps(_as_json(message_factory.GetMessageClass(descriptor).FromString(stream.read())))

    return read


def _message_name(file: Any, stream: io.BytesIO) -> str:
    """A payload begins with a path of positions among the file's messages. An empty one means the first."""
    path = [_zigzag(stream) for _ in range(_zigzag(stream))] or [0]
    names, messages = [file.package] if file.package else [], file.message_type
    for position in path:
        if position < len(messages) and messages[position].options.map_entry:
            messages = [it for it in messages if not it.options.map_entry]  # some clients do not count these
        if not 0 <= position < len(messages):
            raise EbbtideError("it names a message that the schema does not have")
        names.append(messages[position].name)
        messages = messages[position].nested_type
    return ".".join(names)


def _zigzag(stream: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 35, 7):
        if not (byte := stream.read(1)):
            break
        number |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80 and number % 2 == 0:
            return number // 2
        if byte[0] < 0x80:
            break
    raise EbbtideError("its message indexes are damaged")


def _as_json(message: Any) -> Any:
    """Unlike Protobuf's own JSON form, this keeps 64-bit integers as numbers."""
    descriptor = message.DESCRIPTOR
    if descriptor.full_name in _OWN_JSON_FORM:
        return json_format.MessageToDict(message)
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return _item(descriptor.fields[0], message.value)
    record = {}
    for field in descriptor.fields:
        value = getattr(message, field.name)
        if (
            message.HasField(field.name)
            if field.has_presence
            else value or field.name not in _ABSENT_AT_DEFAULT
        ):
            record[field.name] = _field(field, value)
    return record


def _field(field: Any, value: Any) -> Any:
    if field.message_type and field.message_type.GetOptions().map_entry:
        values = field.message_type.fields_by_name["value"]
        return {str(key): _item(values, value[key]) for key in value}
    return [_item(field, item) for item in value] if field.is_repeated else _item(field, value)


def _item(field: Any, value: Any) -> Any:
    if field.message_type:
        return _as_json(value)
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value
