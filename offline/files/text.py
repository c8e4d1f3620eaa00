"""Text in any usual encoding, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import IO

from ...models.errors import EbbtideError

BLOCK_BYTES = 4 << 20
MAX_LINE_BYTES = 256 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_OTHER_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gb18030", _WESTERN]


def blocks_of(stream: IO[bytes], head: bytes, encoding: str | None) -> Iterator[bytes]:
    """Blocks that each end in a line feed, the only kind of line end left. `head` was read already.

    With no `encoding` given or marked, bytes that are not UTF-8 pass through as they are.
    """
    pieces = _pieces(stream, head)
    if encoding := _marked_encoding(head) or encoding:
        pieces = _recoded(pieces, encoding)
    rest = b""
    for piece in pieces:
        text = rest + piece
        # A carriage return at the very end may be half of a line end.
        cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        if cut:
            yield _tidy(text[:cut])
        if len(rest := text[cut:]) > MAX_LINE_BYTES:
            raise EbbtideError(f"has a line longer than the limit of {MAX_LINE_BYTES >> 20} MB")
    if rest:
        yield _tidy(rest + b"\n")


def _pieces(stream: IO[bytes], head: bytes) -> Iterator[bytes]:
    yield head
    while piece := stream.read(BLOCK_BYTES):
        yield piece


def _tidy(block: bytes) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Files joined end to end have byte-order marks in the middle too.
    return block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, pattern in (("utf-16-le", rb"([^\0]\0){8}"), ("utf-16-be", rb"(\0[^\0]){8}")):
        if re.match(pattern, head):
            return encoding
    return None


def _recoded(pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    lines = 1
    try:
        for text in codecs.iterdecode(pieces, encoding):
            lines += text.count("\n")
            yield text.encode()
    except UnicodeDecodeError as error:
        lines += error.object[: error.start].decode(encoding, "replace").count("\n")
        raise EbbtideError(f"row {lines} is not valid {encoding}") from None
    except UnicodeError as error:
        raise EbbtideError(f"is not valid {encoding}: {error}") from None


def as_utf8(blocks: Iterable[bytes], notes: list[str]) -> Iterator[bytes]:
    """The blocks, with whatever is not UTF-8 read in the likeliest code page."""
    code_page = None
    for block in blocks:
        if _is_utf8(block):
            yield block
            continue
        lines = block.split(b"\n")
        foreign = [line for line in lines if not _is_utf8(line)]
        if code_page is None:
            code_page = _likeliest_code_page(b"\n".join(foreign[:500]))
            notes.append(f"text that is not UTF-8 was read as {code_page}; --encoding overrides this")
        if 2 * len(foreign) > sum(not line.isascii() for line in lines):
            yield block.decode(code_page, "replace").encode()
        else:
            yield b"\n".join(x if _is_utf8(x) else x.decode(code_page, "replace").encode() for x in lines)


def _is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeDecodeError:
        return False


def _likeliest_code_page(sample: bytes) -> str:
    # Accents stand alone among plain letters; detectors confuse the code pages that have them.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs):
        return _WESTERN
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^\n,;\t\x80-\xff]{0,20}(?:[\x80-\xff][^\n,;\t]*)", sample))
    best = from_bytes(words, cp_isolation=_OTHER_CODE_PAGES).best()
    return best.encoding if best else _WESTERN
