"""The values of the `state` topic. Each is MessagePack: the format, then the content.

Fields have names, and one that is left out has its default. Format 2 had no turns, and format 1 gave fields
by position.
"""

import math
from operator import attrgetter
from typing import Any, cast

import msgpack
import msgspec
import numpy as np

from ...models.array_layout import CUSTOMER, SENDER, TIME
from ...models.errors import EbbtideError
from ...models.intensity import NO_TAIL
from ..inputs.cues import Cue
from ..outputs import Signal
from .conversation import Conversation
from .lifecycle import Change, follow
from .transcript import NAMELESS_BOT, Transcript
from .turns import ANSWER, NAMELESS, PROMISE, QUESTION, REACTION, REMARK, digest, packed

STATE_FORMAT = 3

_FORMAT_1 = {
    "conversation": "transcript changes signal first_close opened_at queue queue_at reported held_until "
    "wait_restarted_at retired_at adjustment was_premature was_observed",
    "transcript": "rows tail count first_at last_at customer_at agent_at needs_reply id_digests "
    "folded_points",
    "agent": "presence version",
    "queue": "drift risk reopened has_news reported_at",
    "risk": "all_signals all_premature signals premature promised hidden recent_signals recent_premature "
    "recent_hidden recent_promised owed_premature owed_promised excess now pending",
    "silence": "first_at newest_at alarm expected checked_gap alarming_gap",
}


class StoredFields:
    """Those of an object's fields that are stored. One that still holds its default is left out."""

    def __init__(self, blank: object, names: str) -> None:
        fields = [(name, Any, getattr(blank, name)) for name in names.split()]
        self._struct = msgspec.defstruct("Stored", fields, omit_defaults=True, gc=False)
        self._get = attrgetter(*names.split())

    def of(self, item: object) -> msgspec.Struct:
        return self._struct(*self._get(item))


def _from_numpy(value: Any) -> Any:
    return value.tobytes() if isinstance(value, np.ndarray) else value.item()


_CONVERSATION = StoredFields(
    Conversation("", cast(Transcript, None)),  # every transcript is stored
    "transcript changes signal first_close rule_met_at customer_id opened_at queue queue_at reported "
    "held_until wait_restarted_at retired_at adjustment was_premature was_observed "
    "freed_seconds first_reminder",
)
_pack = msgspec.msgpack.Encoder(enc_hook=_from_numpy).encode


def dump_value(content: Any) -> bytes:
    """Copied, since msgspec leaves spare room behind each result, which the table would keep."""
    return bytes(memoryview(_pack((STATE_FORMAT, content))))


def load_value(kind: str, value: bytes) -> Any:
    version, content = msgpack.unpackb(value, strict_map_key=False)
    if version not in (1, 2, STATE_FORMAT):
        raise EbbtideError(
            f"the table holds state of format {version}; this release reads 1 to {STATE_FORMAT}"
        )
    if version == 1:
        content = _from_format_1(kind, content)
    if version < 3 and kind == "conversation":
        _add_turns(content["transcript"])
    return content


def dump_conversation(conversation: Conversation) -> bytes:
    return dump_value(_CONVERSATION.of(conversation))


def load_conversation(conversation_id: str, value: bytes) -> Conversation:
    fields = load_value("conversation", value)
    transcript = fields["transcript"]
    # Both are copied, since a read-only array would make numba compile each kernel again.
    transcript["row_bytes"] = bytearray(transcript.pop("rows"))
    transcript["tail"] = np.frombuffer(transcript["tail"]).copy() if transcript["tail"] else NO_TAIL
    for name in ("failures", "doubts"):
        transcript[name] = [tuple(it) for it in transcript.get(name, ())]
    fields["transcript"] = Transcript(**transcript)
    fields["changes"] = [Change(*change) for change in fields.get("changes", ())]
    for name in ("signal", "first_close", "first_reminder"):
        fields[name] = Signal(**fields[name]) if fields.get(name) else None
    if fields["first_close"] and fields["first_close"].kind != "close":  # earlier releases judged reminders
        fields.update(first_close=None, was_premature=False)
    return Conversation(conversation_id, **fields, lifecycle=follow(fields["changes"]), stored=value)


def _add_turns(transcript: dict[str, Any]) -> None:
    """Only each party's latest message was described. In doubt, a customer's earlier one needs a reply."""
    asked_at, reacted_at = (transcript.pop(name, -math.inf) for name in ("asked_at", "needed_no_reply_at"))
    customer_at, turns = transcript.get("customer_at"), []
    if not transcript.pop("needs_reply", False):
        reacted_at = customer_at
    elif reacted_at == customer_at:  # another message of that instant needs a reply
        reacted_at = None
    has_promised = max(transcript.get("agent_cues", 0), 0) & Cue.WAIT
    authors = sorted(transcript.get("authors", {}).items(), key=lambda it: it[1])
    for row in np.frombuffer(transcript["rows"]).reshape(-1, 4).tolist():
        time, author = row[TIME], None
        if row[SENDER] == CUSTOMER:
            turn = REACTION if time == reacted_at else REMARK if time > asked_at else QUESTION
        else:
            turn = PROMISE if has_promised and time == transcript["agent_at"] else ANSWER
            author = next((name for name, last_at in authors if last_at >= time), None)
        turns.append((time, turn, author == NAMELESS_BOT, digest(author), NAMELESS))
    transcript.update(turns=packed(turns), began_at=transcript.get("first_at", math.inf))


def _from_format_1(kind: str, content: Any) -> Any:
    if kind not in _FORMAT_1:
        return content
    if kind == "risk" and len(content) == 12:  # the earliest workers kept no sums for `reply_owed`
        content = [*content[:9], 0.0, 0.0, 0.0, *content[9:]]
    fields = dict(zip(_FORMAT_1[kind].split(), content, strict=True))
    for name in fields.keys() & {"transcript", "risk"}:
        fields[name] = _from_format_1(name, fields[name])
    if kind == "transcript":
        fields["asked_at"] = fields["customer_at"]
        fields["authors"] = {None: fields["agent_at"]} if fields["agent_at"] > -math.inf else {}
    elif kind == "conversation":
        for name in ("signal", "first_close"):
            fields[name] = fields[name] and msgspec.structs.asdict(Signal(*fields[name]))
        if fields["signal"] and fields["signal"]["kind"] != "warn":
            fields["rule_met_at"] = fields["signal"]["at"]
    elif kind == "agent":
        fields["active_at"] = fields["version"] / 1000  # a version follows the time of its score
    elif kind == "silence":
        fields["newest_event_at"] = fields["newest_at"]
    return fields
