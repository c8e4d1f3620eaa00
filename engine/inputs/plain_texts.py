"""A shortcut for many texts at once, if they are in ASCII and have no markup or link.

`TextReducer.reduce` is the full rule, and is slower. A test holds the two to the same result.
"""

from collections.abc import Sequence

import numpy as np

from ...models.jit import Ints, kernel
from .cues import ASCII_SEPARATORS, QUESTION_BIT
from .phrases import bits_in

NOT_PLAIN = -1

_IN_A_LINE = np.frombuffer(ASCII_SEPARATORS.lower(), np.uint8)
_IS_SPACE = np.array([chr(byte).isspace() for byte in range(256)])
_TAG, _ENTITY, _COLON, _SLASH, _STOP, _SPACE, _APOSTROPHE, _QUESTION_MARK, _W = b"<&:/. '?w"


def words_and_cues(texts: Sequence[str | None], trie: Ints) -> Ints:
    """A row of each. Both are `NOT_PLAIN` for a text that needs the full rule, and for None."""
    plain = [text if text is not None and text.isascii() else "<" for text in texts]
    lengths = np.fromiter(map(len, plain), np.int64, len(plain))
    return _reduce_each("".join(plain).encode(), lengths, trie)


@kernel
def _reduce_each(joined: bytes, lengths: Ints, trie: Ints) -> Ints:
    reduced = np.full((2, len(lengths)), NOT_PLAIN)
    line, end = np.empty(3 * lengths.max() + 3, np.uint8), 0
    line[0], line[1] = _STOP, _SPACE
    for number, length in enumerate(lengths):
        size, words, cues, w_run, previous = 2, 0, 0, 0, _SPACE
        end += length
        for place in range(end - length, end):
            byte = joined[place]
            is_link = (byte == _SLASH and previous == _COLON) or (byte == _STOP and w_run >= 3)
            if byte in (_TAG, _ENTITY) or is_link:
                break
            shown = _IN_A_LINE[byte]
            words += _IS_SPACE[previous] and not _IS_SPACE[byte]
            cues |= QUESTION_BIT if byte == _QUESTION_MARK else 0
            previous, w_run = byte, w_run + 1 if shown == _W else 0
            if shown == _STOP:
                line[size], line[size + 1], line[size + 2] = _SPACE, _STOP, _SPACE
                size += 3
            elif byte != _APOSTROPHE:
                line[size] = shown
                size += 1
        else:
            line[size] = _SPACE
            reduced[0, number], reduced[1, number] = words, cues | bits_in(line[: size + 1], trie, True)
    return reduced
