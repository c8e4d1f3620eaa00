"""The checks. Each gives the cases that break a promise, so a sound run has none in any of them."""

import base64
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, NamedTuple

import msgpack
import numpy as np

from ebbtide.engine.events import KIND_OF
from ebbtide.runtime.journal import Origin, read_entry
from ebbtide.runtime.partition_state import POSITION_KEY, Position
from tests.chaos import hours
from tests.chaos.evidence import Evidence, Pair, Results, run_in_process
from tests.chaos.kafka import Stored
from tests.chaos.rig import seconds_of
from tests.chaos.script import SECRET
from tests.chaos.traffic import Sent

Findings = dict[str, list[Any]]
Identity = tuple[Any, ...]

_ROUNDING_SECONDS = 1e-5


def audit(evidence: Evidence) -> Findings:
    seen, expected = evidence.results, run_in_process(evidence.settings, evidence.journal)
    ledger, counted = surviving(evidence), _counted(evidence)
    sent = Counter(_sent_identity(it) for it in ledger if it.line.event)
    return {
        "events lost": list((sent - counted).elements()),
        "events counted twice, or though aborted": list((counted - sent).elements()),
        "conversations with a wrong message count": list(_miscounted(evidence, ledger)),
        **_dead_letters(evidence, ledger),
        **_loss_reports(evidence),
        **_compare("signals", _signals(seen), _signals(expected)),
        "signals that an unread event contradicts": contradicted(evidence, on_time=True),
        **_opening_hours(evidence),
        "aborted signals that never came again": list(set(evidence.dirty_signals) - _committed(seen)),
        **_compare("residuals", seen.outputs["residuals"], expected.outputs["residuals"]),
        "last scores wrong": _differing(_last_scores(seen), _last_scores(expected)),
        "score versions not rising": _versions_not_rising(seen),
        "final state entries wrong": _differing(_state(seen), _state(expected)),
        "records or log lines with message text": list(_with_text(evidence)),
        "workers that exited badly": evidence.mishaps,
    }


def failures(findings: Findings) -> Findings:
    """Only the checks that found anything, with their first cases."""
    return {name: cases[:3] for name, cases in findings.items() if cases}


# Against what was sent


class Place(NamedTuple):
    """The journal partition that an event went to, and where it came from."""

    partition: int
    origin: Origin
    position: tuple[int, int, int]
    """Its record's leader epoch and offset, and its place in the record."""


def journalled(journal: Iterable[Stored]) -> Iterator[tuple[Place, Identity]]:
    """Repeats included."""
    for record in journal:
        for it in read_entry(record.value).events:
            place = Place(record.partition, it.origin, (it.epoch, it.offset, it.part))
            yield place, _identity(KIND_OF[type(it.event)], it.event._asdict())


def _sent_identity(sent: Sent) -> Identity:
    return _identity(sent.line.topic, sent.line.event)


def _identity(topic: str, event: dict[str, Any]) -> Identity:
    if topic == "models":
        return topic, event["pool"], *np.ravel(event["model"]["beta"]["cc"]).tolist()
    names = (
        "pool",
        "conversation_id",
        "agent_id",
        "timestamp",
        "sender",
        "words",
        "action",
        "status",
        "queue",
    )
    return topic, *(event.get(name) for name in names)


def _counting(journal: Iterable[Stored]) -> Iterator[tuple[Place, Identity]]:
    """An event counts if its position is above all before it from the same source."""
    highest: dict[Any, tuple[int, int, int]] = {}
    for place, identity in journalled(journal):
        if place.position > highest.get(source := (place.partition, place.origin), ()):
            highest[source] = place.position
            yield place, identity


def _counted(evidence: Evidence) -> Counter[Identity]:
    return Counter(identity for _, identity in _counting(evidence.journal))


def surviving(evidence: Evidence, *, even_late: bool = True) -> list[Sent]:
    """The ledger, less what Kafka lost before it was read.

    An event that the journal lost is still on its input, so a later reading may bring it back, late.
    """
    topic = evidence.settings.topic
    unread = {
        (cut.topic, it.partition, it.offset, it.value): cut.at for cut in evidence.cuts for it in cut.unread
    }
    dropped = dict(
        journalled(it for cut in evidence.cuts if cut.topic == topic("journal") for it in cut.unread)
    )
    if dropped and even_late:
        for place, _ in _counting(evidence.journal):
            dropped.pop(place, None)
    events = {(it.origin.topic, it.origin.partition, it.position[1], what) for it, what in dropped.items()}

    def was_lost(sent: Sent) -> bool:
        record = topic(sent.topic), sent.partition, sent.offset
        if sent.confirmed_at < unread.get((*record, sent.value), 0):
            return True
        return sent.line.event is not None and (*record, _sent_identity(sent)) in events

    return [sent for sent in evidence.ledger if not was_lost(sent)]


def _loss_reports(evidence: Evidence) -> Findings:
    """The logs must name each cut, with the offset at which it fell, and no other loss."""
    reports = [json.loads(line) for line in evidence.logs if b"records were lost" in line]
    reported = {
        (it["topic"], it["partition"], *map(int, re.findall(r"from offset (\d+)", it["message"])))
        for it in reports
    }
    cuts = {(it.topic, it.partition, it.offset) for it in evidence.cuts}
    return {"losses not reported": list(cuts - reported), "losses reported wrongly": list(reported - cuts)}


def _by_conversation(ledger: Iterable[Sent]) -> dict[tuple[str, str], list[Sent]]:
    conversations = defaultdict(list)
    for sent in ledger:
        if (event := sent.line.event) and "conversation_id" in event:
            conversations[event["pool"], event["conversation_id"]].append(sent)
    return conversations


def _miscounted(evidence: Evidence, ledger: list[Sent]) -> Iterator[tuple[Any, ...]]:
    """Every message but the first has a point, so the residuals show how many the workers counted."""
    indices = defaultdict(set)
    for _, value in evidence.results.outputs["residuals"]:
        if (record := json.loads(value))["kind"] == "points":
            indices[record["pool"], record["conversation_id"]] |= {it["index"] for it in record["points"]}
    conversations = _by_conversation(ledger)
    for key in conversations.keys() | indices.keys():
        messages = {it.line.value for it in conversations[key] if it.line.topic == "messages"}
        if indices[key] != set(range(1, len(messages))):
            yield key, f"{len(messages)} sent", f"points {sorted(indices[key])}"


def _dead_letters(evidence: Evidence, ledger: list[Sent]) -> Findings:
    letters = {
        (it["topic"], it["partition"], it["offset"], base64.b64decode(it["value_base64"]))
        for it in map(json.loads, evidence.dead_letters)
    }
    bad = {
        (evidence.settings.topic(it.topic), it.partition, it.offset, it.value)
        for it in ledger
        if it.line.event is None
    }
    return {"bad records with no dead letter": list(bad - letters), "dead letters wrong": list(letters - bad)}


def _with_text(evidence: Evidence) -> Iterator[bytes]:
    written = chain(
        (record.value for record in evidence.journal),
        (value for records in evidence.results.outputs.values() for _, value in records),
        (value for state in evidence.results.states.values() for value in state.values()),
        evidence.logs,
    )
    return (value for value in written if f"{SECRET} {SECRET}".encode() in value)


def contradicted(evidence: Evidence, *, on_time: bool) -> list[tuple[Any, ...]]:
    """Signals whose claimed silence holds a message, or that follow the platform's close.

    It uses no code of the engine. The event was `on_time` if the broker had it before the signal's time
    plus the lateness, which is the earliest that the signal may be decided.
    """
    conversations, found = _by_conversation(surviving(evidence, even_late=False)), []
    for signal in (json.loads(value) for _, value in _signals(evidence.results)):
        at, events = seconds_of(signal["at"]), conversations[signal["pool"], signal["conversation_id"]]
        against = [it for it in events if _contradicts(it.line.event, at - signal["idle_seconds"], at)]
        if signal["kind"] != "revoked" and against:
            first = min(against, key=lambda it: it.confirmed_at)
            if (first.confirmed_at < at + evidence.settings.lateness_seconds) == on_time:
                found.append((signal, first))
    return found


def _contradicts(event: dict[str, Any], idle_since: float, at: float) -> bool:
    if event["timestamp"] > at - _ROUNDING_SECONDS:
        return False
    if "sender" in event:
        return event["timestamp"] > idle_since + _ROUNDING_SECONDS
    return event["action"] == "closed"


def office_signals(evidence: Evidence) -> Iterator[tuple[dict[str, Any], float]]:
    """Those of the queue with opening hours, each with how long it was shut during the silence."""
    for signal in (json.loads(value) for _, value in _signals(evidence.results)):
        if signal["queue"] == hours.QUEUE and signal["kind"] != "revoked":
            at = seconds_of(signal["at"])
            yield signal, evidence.office.shut_seconds(at - signal["idle_seconds"], at)


def _opening_hours(evidence: Evidence) -> Findings:
    signals, shut = list(office_signals(evidence)), evidence.office.shut_periods()
    limit = evidence.settings.rule.idle_limit_seconds - _ROUNDING_SECONDS
    return {
        "signals while the queue was shut": [
            it for it, _ in signals if any(start < seconds_of(it["at"]) < end for start, end in shut)
        ],
        "expiries that counted shut time": [
            it for it, seconds in signals if it["kind"] == "expired" and it["idle_seconds"] - seconds < limit
        ],
    }


# Against the fault-free run


def _signals(results: Results) -> list[Pair]:
    """The topic goes into the key, since order holds only within a topic."""
    names = ("closures", "shadow-closures")
    return [(name.encode() + key, value) for name in names for key, value in results.outputs[name]]


def _committed(results: Results) -> set[bytes]:
    return {value for _, value in results.outputs["closures"]}


def _by_key(records: Iterable[Pair]) -> dict[bytes, list[bytes]]:
    values = defaultdict(list)
    for key, value in records:
        values[key].append(value)
    return values


def _compare(what: str, seen: list[Pair], expected: list[Pair]) -> Findings:
    """Byte for byte."""
    got, wanted = Counter(seen), Counter(expected)
    extra, in_order = list((got - wanted).elements()), _by_key(expected)
    return {
        f"{what} missing": list((wanted - got).elements()),
        f"{what} repeated": [record for record in extra if record in wanted],
        f"{what} wrong": [record for record in extra if record not in wanted],
        f"{what} out of order": [
            key
            for key, values in _by_key(seen).items()
            if values != in_order[key] and sorted(values) == sorted(in_order[key])
        ],
    }


def _last_scores(results: Results) -> dict[bytes, Any]:
    """How many scores an agent has had, and so its version, depends on when the checkpoints fell."""
    return {
        key: json.loads(last) | {"version": None} for key, last in dict(results.outputs["scores"]).items()
    }


def _versions_not_rising(results: Results) -> list[tuple[bytes, int, int]]:
    return [
        (key, earlier, later)
        for key, values in _by_key(results.outputs["scores"]).items()
        for earlier, later in pairwise(json.loads(value)["version"] for value in values)
        if later <= earlier
    ]


def _state(results: Results) -> dict[tuple[int, bytes], Any]:
    return {
        (partition, key): _comparable(key, value)
        for partition, state in results.states.items()
        for key, value in state.items()
    }


def _comparable(key: bytes, value: bytes) -> Any:
    if key == POSITION_KEY:
        return replace(Position.load(value), journal_id="", epoch=0, timestamp=0)
    if key.startswith(b'["agent"'):
        _, fields = msgpack.unpackb(value)
        return fields | {"version": None}
    return value


def _differing(seen: dict[Any, Any], expected: dict[Any, Any]) -> list[tuple[Any, Any, Any]]:
    keys = sorted(seen.keys() | expected.keys())
    return [(key, seen.get(key), expected.get(key)) for key in keys if seen.get(key) != expected.get(key)]
