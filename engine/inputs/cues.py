"""Cues: the few facts about a message's text that are kept when the text is dropped."""

import logging
import re
import unicodedata
from enum import IntFlag
from functools import cache, cached_property, lru_cache
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from ...models.jit import Ints
from ..section import Section
from .phrases import bits_in, trie_of


class Cue(IntFlag):
    """Archives, the journal and tuned models store these bits, so their values must never change."""

    QUESTION = 1
    THANKS = 2
    GOODBYE = 4
    GREETING = 8
    LINK = 16
    ANYTHING_ELSE = 32
    """An offer of more help."""
    WELCOME = 64
    """An answer to thanks."""
    WAIT = 128
    """The writer will be back: "one moment", "let me check"."""
    RESOLVED = 256
    PROBLEM = 512
    REQUEST = 1024
    ACKNOWLEDGEMENT = 2048


# Letters of scripts that put no spaces between words: Thai, Lao, Myanmar, Khmer, kana and Han.
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")
_LINK = re.compile(r"(?:https?://|\bwww\.)\S+")
_QUESTION_MARKS = re.compile("[?❓❔¿؟\u037e՞፧]")
_SENTENCE_START = "^"
_SENTENCE_ENDS = ".!?;:,\n"
ASCII_SEPARATORS = bytes(
    byte if byte > 127 or chr(byte).isalnum() else ord("." if chr(byte) in _SENTENCE_ENDS else " ")
    for byte in range(256)
)
_NOT_ASCII = re.compile(r"[^\0-\x7f]")


def _has_words(phrase: str) -> str:
    if not _spaced(_folded(phrase)).strip(b" ."):
        raise ValueError("must hold a word or a symbol")
    return phrase


Phrases = Annotated[
    tuple[Annotated[str, Field(max_length=100), AfterValidator(_has_words)], ...], Field(max_length=1000)
]


def _phrases(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


class CueWords(Section):
    """The `[cues]` settings: the phrases that set each cue. A list that is given replaces the English one.

    A phrase matches whole words, in any case. One that begins with ^ matches only at the start of a clause.
    """

    question: Phrases = _phrases(
        "^how, ^what, ^what's, ^why, ^where, ^who, ^can you, ^could you, ^can I, ^could I, ^do you, ^do I, "
        "^is there, ^is it, ^are there, ^are you, ^will it, ^should I, ^when will, ^when can, ^any idea, "
        "how do I, how can I, but how, but what, but why, but where, but can, also can, and can you"
    )
    thanks: Phrases = _phrases(
        "thanks, thank, thankyou, thx, thanx, thnx, tnx, thks, ty, tyvm, cheers, appreciate, appreciated, "
        "grateful, 🙏"
    )
    goodbye: Phrases = _phrases(
        "bye, goodbye, good night, see you, take care, have a good, have a great, have a nice, "
        "have a wonderful, have a lovely, nice day, great day, enjoy, good luck, cya, 👋"
    )
    greeting: Phrases = _phrases(
        "hi, hello, hey, hiya, good morning, good afternoon, good evening, greetings"
    )
    anything_else: Phrases = _phrases(
        "anything else, something else, any other, anything more, further assistance, further questions, "
        "what else, will that be all, is that all"
    )
    welcome: Phrases = _phrases(
        "you're welcome, you are welcome, your welcome, very welcome, no problem, no worries, np, yw, "
        "my pleasure, glad, happy to help, anytime"
    )
    wait: Phrases = _phrases(
        "one moment, a moment, a minute, a sec, one sec, a second, hold on, hang on, please wait, brb, "
        "bear with, let me check, let me see, let me look, let me try, I'll try, will try, I'll check, "
        "will check, checking, looking into, get back to you, look into, I'll look, will look, "
        "I'll find out, let me find, let me ask, let me confirm, let me verify, let me investigate, "
        "let me pull, I'll investigate, will investigate, I'll ask, come back to you, be right back, "
        "be right with you, please hold, stand by, working on it, will update you, I'll update you, "
        "I'll let you know, a few minutes, a few moments, a couple of minutes, ^1 min, ^2 min, ^2 mins, "
        "give me 1, give me 2, give me 3, give me 5, give me 10, hang tight, I'm on it, stay on the line, "
        "be with you, contact you shortly, be in touch, will get back, transferring you, transfer you, "
        "connecting you, connect you, escalated, escalating, investigating, I need to ask, I need to check, "
        "I have to ask, I have to check, I'm going to ask, I'm going to check"
    )
    resolved: Phrases = _phrases(
        "solved, resolved, fixed, that worked, it worked, that works, it works, works now, working now, "
        "did the trick, that did it, sorted, all set, all good, that's all, that is all, that's it, "
        "that will be all, that'll be all, nothing else, all I need, all I needed"
    )
    problem: Phrases = _phrases(
        "but, however, still, unfortunately, error, fails, failed, broken, wrong, not working, doesn't, "
        "does not, didn't, did not, isn't, hasn't, haven't, can't, cannot, won't, unable, no luck"
    )
    request: Phrases = _phrases(
        "please, pls, plz, can you, could you, would you, I need, I want, I'd like, I would like, help me, "
        "let me know, in advance"
    )
    acknowledgement: Phrases = _phrases(
        "ok, okay, alright, all right, got it, I see, understood, sure, great, perfect, cool, awesome, "
        "sounds good, will do, 👍"
    )


def warn_of_other_cues(model: dict[str, Any], lists: CueWords) -> None:
    """A tuned model's content records the lists that its risk was measured under."""
    if isinstance(tuned := model.get("cue_words"), dict):
        changed = [name for name, phrases in lists if name in tuned and tuned[name] != sorted(phrases)]
        if changed:
            _warn_once(", ".join(changed))


@cache
def _warn_once(names: str) -> None:
    logging.getLogger(__name__).warning(
        "warning: the model was tuned under other [cues] lists than these settings have (%s), so its risk "
        "may not hold. Tune it again with --config, or use the lists in its `cue_words`",
        names,
    )


class CueFinder:
    def __init__(self, lists: CueWords) -> None:
        self._lists = lists

    @cached_property
    def trie(self) -> Ints:
        """Made for the first text, since it loads compiled code."""
        cues = ((Cue[name.upper()].value, phrases) for name, phrases in self._lists)
        return trie_of([(_as_in_a_line(phrase), cue) for cue, phrases in cues for phrase in phrases])

    def find(self, text: str) -> int:
        """The bits of `Cue` that plain text has."""
        text, cues = _folded(text), 0
        if "://" in text or "www." in text:
            # Taken out, since the question mark in an address asks nothing.
            text, links = _LINK.subn(lambda link: " ? " if link[0].endswith("?") else " ", text)
            cues = _LINK_BIT if links else 0
        if "?" in text or (not text.isascii() and _QUESTION_MARKS.search(text)):
            cues |= QUESTION_BIT
        return cues | bits_in(b". " + _spaced(text) + b" ", self.trie, text.isascii())


_LINK_BIT, QUESTION_BIT = Cue.LINK.value, Cue.QUESTION.value  # arithmetic on flags is slow


def _as_in_a_line(phrase: str) -> bytes:
    words = b" ".join(_spaced(_folded(phrase)).strip(b" .").split())
    if _UNSPACED.search(words.decode()):
        return words
    return (b". %b " if phrase.startswith(_SENTENCE_START) else b" %b ") % words


def _folded(text: str) -> str:
    return text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).casefold()


def _spaced(text: str) -> bytes:
    """Words and symbols with spaces between, apostrophes dropped, and a lone full stop after each clause."""
    if not text.isascii():
        text = _NOT_ASCII.sub(lambda character: _spaced_character(character[0]), text)
    return text.encode().translate(ASCII_SEPARATORS, b"'").replace(b".", b" . ")


@lru_cache(maxsize=8192)
def _spaced_character(character: str) -> str:
    if character in "\u2019\u02bc\ufe0f":  # apostrophes, and the mark that makes a symbol an emoji
        return ""
    category = unicodedata.category(character)
    return character if category[0] in "LMN" else f" {character} " if category == "So" else " "
