"""Finds many phrases in a line at once. They are held as a trie, so long lists cost no more than short."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...models.jit import Ints, kernel

_EDGE, _BITS = range(2)
_FREE = -1
_SPACE, _STOP = b" ."


def trie_of(phrases: Sequence[tuple[bytes, int]]) -> Ints:
    """A hash table with a row for each node: the edge to it, and the bits of any phrase that ends there.

    An edge is the row of the parent and a byte. The root counts as the row after the last.
    """
    trie = np.zeros((2 << sum(len(phrase) for phrase, _ in phrases).bit_length(), 2), np.int64)
    trie[:, _EDGE] = _FREE
    for phrase, bits in phrases:
        node = len(trie)
        for byte in phrase:
            edge = node << 8 | byte
            node = _row_of(trie, edge)
            trie[node, _EDGE] = edge
        trie[node, _BITS] |= bits
    return trie


@kernel
def _row_of(trie: Ints, edge: int) -> int:
    """The row that holds an edge, or else the free one where it belongs."""
    row = (edge * 0x278DDE6D >> 14) & (len(trie) - 1)
    while trie[row, _EDGE] != edge and trie[row, _EDGE] != _FREE:
        row = (row + 1) & (len(trie) - 1)
    return row


@kernel
def bits_in(line: bytes | NDArray[np.uint8], trie: Ints, whole_words: bool) -> int:
    """The bits of every phrase that occurs in `line`, where a run of spaces counts as one.

    With `whole_words`, only the phrases that begin with a space or a full stop are looked for.
    """
    bits = 0
    for start in range(len(line)):
        if whole_words and line[start] > _STOP:
            continue
        node = len(trie)
        for place in range(start, len(line)):
            if line[place] == _SPACE and place and line[place - 1] == _SPACE:
                if place == start:
                    break
                continue
            node = _row_of(trie, node << 8 | int(line[place]))
            if trie[node, _EDGE] == _FREE:
                break
            bits |= trie[node, _BITS]
    return int(bits)
