"""The names and values by which exports mark a row as a note, a close or another event."""

import re
import unicodedata

from ....engine.inputs.mapping import folded

MESSAGE = "message"


def _meanings(**words: str) -> dict[str, str]:
    return {word: meaning for meaning, spellings in words.items() for word in spellings.split()}


PUBLIC_COLUMNS = ("public", "ispublic", "commentpublic", "publiccomment", "visibletocustomer", "ispublished")
_PRIVATE = ("private", "internal", "privatenote", "internalnote", "whisper")
PRIVATE_COLUMNS = (*_PRIVATE, *(f"is{name}" for name in (*_PRIVATE, "note")))
TYPE_COLUMNS = (
    *("event", "eventtype", "eventname", "eventkind", "action", "actiontype", "activity", "activitytype"),
    *("type", "kind", "messagetype", "msgtype", "messagekind", "parttype", "commenttype", "entrytype"),
    *("recordtype", "rowtype", "itemtype", "threadtype", "visibility"),
)
STATUS_COLUMNS = ("status", "state")
"""There, `closed` may mark a close, or only be the status that a real answer left behind."""

_TRUTH = _meanings(
    true="true t yes y 1 -1 on x ✓ wahr ja vrai oui verdadero sí si verdadeiro sim vero waar",
    false="false f no n 0 off falsch nein faux non falso não onwaar nee",
)
# The first meaning that any word of a value has is taken: `private_message` is a note.
_WORDS = _meanings(
    note="note notes private internal whisper privatenote internalnote agents",
    system="system typing read seen viewed delivered delivery receipt tag tagged untagged label priority "
    "status change changed update updated edited deleted redacted join joined left leave transfer "
    "transferred merged rating rated csat survey activity queued sla trigger lineitem",
    unassigned="unassign unassigned unassignment",
    assigned="assign assigned assignment reassign reassigned reassignment",
    reopened="reopen reopened",
    woken="woken unsnooze unsnoozed",
    snoozed="snooze snoozed",
    closed="close closed closure autoclose autoclosed resolve resolved solve solved end ended",
    bot="bot auto automated automatic autoreply",
    message="message messages msg comment reply replied response answer text public external incoming "
    "outgoing inbound outbound in out email sms image file attachment audio video sticker customer agent",
)
_MEANINGS = list(dict.fromkeys(_WORDS.values()))
_WHOLE_VALUES = _meanings(message="chat all everyone sent received enduser", system="open opened started")


def meaning_of_type(value: str) -> str | None:
    """`message`, `note`, `system`, `bot` or an action. None if the value is not known."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", value).casefold()
    words = re.findall(r"[^\W_]+", re.sub(r"\b(re|un)-", r"\1", re.sub(r"end[\W_]user", "", spaced)))
    found = {_WORDS[word] for word in words if word in _WORDS}
    if found >= {"system", "closed"} and {"status", "system", "trigger"}.intersection(
        words
    ):  # `closed_by_system`
        return "closed"
    return _WHOLE_VALUES.get(folded(value)) or min(found, key=_MEANINGS.index, default=None)


def meaning_of_flag(value: str, *, public: bool) -> str | None:
    """`message` or `note`, in a column that says whether a row is public, or else whether it is private."""
    if truth := _TRUTH.get(unicodedata.normalize("NFC", value).casefold().removesuffix(".0")):
        return MESSAGE if (truth == "true") == public else "note"
    return meaning if (meaning := meaning_of_type(value)) in (MESSAGE, "note") else None
