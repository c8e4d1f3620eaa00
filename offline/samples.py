"""Sample records as people save them: one to a line, pretty-printed, or in an array."""

import io
import json
import re
from collections.abc import Iterator
from typing import BinaryIO

from ..models.errors import EbbtideError

MAX_SAMPLE_BYTES = 64 << 20

_NOT_JSON = {b"PAR1": "Parquet", b"\x1f\x8b": "gzip", b"PK\x03\x04": "zip"}
_BETWEEN = re.compile(r"[\s,]*")


def sample_records(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Each record's line, and its bytes as they stand, however broken."""
    content = file.read(MAX_SAMPLE_BYTES + 1)
    if len(content) > MAX_SAMPLE_BYTES:
        raise EbbtideError(f"a sample is at most {MAX_SAMPLE_BYTES >> 20} MB; pipe in its `head`")
    for magic, name in _NOT_JSON.items():
        if content.startswith(magic):
            raise EbbtideError(f"the sample is a {name} file; give JSON records, as a topic holds them")
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        return iter(list(_documents(content.decode(errors="surrogateescape"))))
    except (ValueError, RecursionError) as error:
        return iter(_lines(content, error))


def _lines(content: bytes, error: Exception) -> list[tuple[int, bytes]]:
    """One record to a line, unless that would only turn one mistake into a refusal for every line."""
    lines = [(number, line.strip()) for number, line in enumerate(io.BytesIO(content), 1) if line.strip()]
    if lines[0][1] in (b"[", b"{") and isinstance(error, json.JSONDecodeError):
        raise EbbtideError(f"the sample is not valid JSON at line {error.lineno}: {error.msg}")
    if not any(line.lstrip(b"[").startswith(b"{") for _, line in lines):
        raise EbbtideError(
            "no line of the sample is a JSON record, as on a topic; to try a CSV log, use `ebbtide replay`"
        )
    return lines


def _documents(text: str) -> Iterator[tuple[int, bytes]]:
    text, reader = text.rstrip(), json.JSONDecoder()
    if text.lstrip().startswith("[") and text.endswith("]"):
        text = text.replace("[", " ", 1)[:-1]
    line, previous, end = 1, 0, 0
    while (between := _BETWEEN.match(text, end)) and (start := between.end()) < len(text):
        _, end = reader.raw_decode(text, start)
        line, previous = line + text.count("\n", previous, start), start
        yield line, text[start:end].encode(errors="surrogateescape")
