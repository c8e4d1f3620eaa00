"""Turns records in a registry's wire format into JSON.

A value is a frame and then the payload. The frame is a zero byte and a schema's id, or a byte 1 and its GUID.
A producer may put the frame in a header instead.
"""

import asyncio
import importlib
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple
from uuid import UUID

from ...models.errors import EbbtideError
from ...runtime.fetched import FetchedRecord
from .errors import RegistryUnavailable
from .settings import RegistrySettings

if TYPE_CHECKING:
    from .client import RegistryClient

Reader = Callable[[bytes], bytes]
"""From a payload to JSON."""

_SCHEMA_HEADER = "__value_schema_id"
_FRAME_BYTES = {0: 5, 1: 17}
"""By the first byte."""
_ASK_AGAIN_SECONDS = 2.0


class _Refusal(NamedTuple):
    cause: str
    at: float


class Registry:
    """Call `fetch` with a batch of values, then `to_json` with each. Without settings, nothing is changed.

    A schema never changes, so each is fetched once and kept.
    """

    def __init__(self, settings: RegistrySettings | None) -> None:
        self._settings = settings
        self._readers: dict[int | UUID, Reader] = {}
        self._refusals: dict[int | UUID, _Refusal] = {}

    def frame(self, record: FetchedRecord) -> bytes | None:
        """Move a schema's id from its header into the value, where a dead letter keeps it too."""
        if self._settings and record.headers and record.value is not None:
            header, record.headers = dict(record.headers).get(_SCHEMA_HEADER), ()
            if header and _is_framed(header):
                record.value = header + record.value
        return record.value

    async def fetch(self, values: Iterable[bytes | None]) -> None:
        """Load the schemas that the values name. Raises only `RegistryUnavailable`."""
        if self._settings is None:
            return
        recent = time.monotonic() - _ASK_AGAIN_SECONDS
        self._refusals = {key: refusal for key, refusal in self._refusals.items() if refusal.at > recent}
        named = {_schema_id(value) for value in values if value and _is_framed(value)}
        if not (wanted := named - self._readers.keys() - self._refusals.keys()):
            return
        from .client import connect  # it loads aiohttp, which commands on files do without

        async with connect(self._settings) as client:
            # Not a TaskGroup: on Python 3.11 its failure leaves the caller's task marked as cancelled.
            loads = [asyncio.create_task(self._load(client, schema_id)) for schema_id in wanted]
            try:
                await asyncio.gather(*loads)
            finally:
                for load in loads:
                    load.cancel()

    def to_json(self, value: bytes) -> bytes:
        """Raises `EbbtideError` for a record that cannot be read. The cause quotes none of its content."""
        if self._settings is None or not _is_framed(value):
            return value
        schema_id = _schema_id(value)
        if refusal := self._refusals.get(schema_id):
            raise EbbtideError(f"schema {schema_id}: {refusal.cause}")
        read = self._readers[schema_id]
        try:
            return read(value[_FRAME_BYTES[value[0]] :])
        except Exception as error:  # the libraries raise a dozen kinds on damaged bytes
            cause = error if isinstance(error, EbbtideError) else type(error).__name__
            raise EbbtideError(f"schema {schema_id}: the record does not fit it: {cause}") from None

    async def _load(self, client: "RegistryClient", schema_id: int | UUID) -> None:
        try:
            schema = await client.schema(schema_id)
            if schema.type == "JSON":
                self._readers[schema_id] = bytes
                return
            imports = await client.imports(schema)
            self._readers[schema_id] = await asyncio.to_thread(
                _reader, schema.type or "AVRO", schema.text, imports
            )
        except RegistryUnavailable:
            raise
        except EbbtideError as error:
            self._refusals[schema_id] = _Refusal(str(error), time.monotonic())


def _is_framed(value: bytes) -> bool:
    return bool(value) and value[0] in _FRAME_BYTES and len(value) >= _FRAME_BYTES[value[0]]


def _schema_id(value: bytes) -> int | UUID:
    name = value[1 : _FRAME_BYTES[value[0]]]
    return UUID(bytes=name) if value[0] else int.from_bytes(name, signed=True)


def _reader(schema_type: str, text: str, imports: dict[str, str]) -> Reader:
    if schema_type not in ("AVRO", "PROTOBUF"):
        raise EbbtideError(f"its type is {schema_type}, and only AVRO, PROTOBUF and JSON can be read")
    extra = schema_type.lower()  # both our module and the package's extra
    try:
        reader: Reader = importlib.import_module(f".{extra}", __package__).reader(text, imports)
    except ImportError as error:
        raise RegistryUnavailable(
            f"reading {extra.title()} needs a library that is not installed ({error.name}); "
            f"install Ebbtide with its extra: pip install '.[{extra}]'"
        ) from None
    except OSError as error:
        raise RegistryUnavailable(
            f"cannot compile a schema, which needs a temporary folder: {error}"
        ) from None
    except EbbtideError:
        raise
    except Exception as error:
        raise EbbtideError(f"it is not valid {extra.title()}: {error}") from None
    return reader
