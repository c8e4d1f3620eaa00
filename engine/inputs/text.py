"""Reduces a message's text to a word count and cues. Topics and files both come through here."""

import html
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .cues import Cue, CueFinder, CueWords
from .plain_texts import NOT_PLAIN, words_and_cues

_INLINE = "a|abbr|b|big|cite|code|del|em|font|i|ins|kbd|mark|s|small|span|strike|strong|sub|sup|tt|u|wbr"
_BLOCK = "blockquote|body|center|dd|div|dl|dt|figure|h[1-6]|html|li|ol|p|pre|section|table|td|th|tr|ul|video"
_ATTRIBUTES = r"""(?:[\s/](?:="[^"<]*"|='[^'<]*'|[^<>])*+)?"""
# Only a known tag marks HTML, so that "<ida@example.com>" and "a <b or c> d" stay as they are.
_SIGN_OF_HTML = re.compile(
    rf"</(?:{_INLINE}|{_BLOCK}|script|style)>|<(?:p|br|hr|div)\s*/?>|<(?:img|p|br|hr|div)\s+[\w-]+=", re.I
)
_INVISIBLE = re.compile(r"<!--.*?(?:-->|\Z)|<(head|script|style)\b[^<>]*>.*?(?:</\1\s*>|\Z)", re.I | re.S)
_INLINE_TAG = re.compile(rf"</?(?:{_INLINE}){_ATTRIBUTES}>", re.I)
_OTHER_TAG = re.compile(rf"<[/!?]?[a-z][\w:-]*+{_ATTRIBUTES}>", re.I)
_ENTITY = re.compile(r"&#?\w{1,10};")
_ZERO_WIDTH = dict.fromkeys(map(ord, "\u200b\u200c\ufeff"))
_SPACE_OR_LETTER = bytes(ord(" " if chr(byte).isspace() else "x") for byte in range(256))
_WEB_LINK = re.compile(r"""href=["']?http""", re.I)


class TextReducer:
    def __init__(self, words: CueWords) -> None:
        self._cues = CueFinder(words)

    def reduce(self, text: str) -> tuple[int, int]:
        """The number of words that a reader sees, and the bits of `Cue`."""
        cues = 0
        if "<" in text and _SIGN_OF_HTML.search(text):
            cues = Cue.LINK.value if _WEB_LINK.search(text) else 0
            text = _unescaped(_without_tags(text))
        elif "&" in text:
            text = _unescaped(text)
        return _count_words(text), cues | self._cues.find(text)

    def reduce_all(self, texts: Sequence[str | None]) -> tuple[list[int | None], list[int | None]]:
        """`reduce` for each, but quicker: the words, and the cues. Where there is no text, both are None."""
        if texts.count(None) == len(texts):
            return [None] * len(texts), [None] * len(texts)
        reduced = words_and_cues(texts, self._cues.trie)
        words, cues = reduced.tolist()
        for index in np.flatnonzero(reduced[0] == NOT_PLAIN).tolist():
            words[index], cues[index] = (None, None) if (text := texts[index]) is None else self.reduce(text)
        return words, cues


def as_read(text: str) -> str:
    """What a reader sees, with single spaces."""
    return " ".join(_unescaped(_without_tags(text) if _SIGN_OF_HTML.search(text) else text).split())


@lru_cache(maxsize=8)
def reducer_for(words: CueWords) -> TextReducer:
    return TextReducer(words)


def _count_words(text: str) -> int:
    """As `len(text.split())`, but in ASCII without making a string of each word."""
    if text.isascii():
        return f" {text}".encode().translate(_SPACE_OR_LETTER).count(b" x")
    return len(text.split())


def _without_tags(markup: str) -> str:
    """A tag such as <b> joins what is on its two sides, and one such as <p> or <br> begins a new line."""
    return _OTHER_TAG.sub("\n", _INLINE_TAG.sub("", _INVISIBLE.sub(" ", markup)))


def _unescaped(text: str) -> str:
    text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
    return text if text.isascii() else text.translate(_ZERO_WIDTH)
