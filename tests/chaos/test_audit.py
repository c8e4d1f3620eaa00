"""The chaos run's traffic with no broker: a crash at every checkpoint, and damage that the audit must see."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest

from ebbtide.engine.inputs.decoding import Decoder
from ebbtide.engine.inputs.times import iso
from ebbtide.runtime.intake import dead_letter
from ebbtide.runtime.journal import Entry, Journalled, Origin, Progress, read_entry, write_entries
from tests.chaos.audit import audit, failures, office_signals
from tests.chaos.evidence import Evidence, run_in_process
from tests.chaos.hours import OfficeHours
from tests.chaos.kafka import Stored
from tests.chaos.power_cut import Cut
from tests.chaos.rig import Plan, seconds_of, settings_for
from tests.chaos.script import SECRET, Line, Script
from tests.chaos.traffic import Sent

pytestmark = pytest.mark.slow

START, TICK_SECONDS = 1_700_000_000.0, 0.25
OFFICE = OfficeHours(START)


def simulate(seed: int, seconds: int) -> Evidence:
    """One pool, whose every batch is journalled twice, and whose worker crashes about once a second."""
    settings, script = settings_for(Plan(), OFFICE, partitions=1), Script(["pool"], str(seed), START)
    ledger, entries, letters = [], [], []
    for tick in range(int(seconds / TICK_SECONDS)):
        now, events = START + tick * TICK_SECONDS, []
        for line in script.take(now):
            topic, offset = settings.topic(line.topic), len(ledger)
            ledger.append(Sent(line, line.topic, line.value, 0, offset, now))
            if line.event:
                (event,) = Decoder(settings.inputs()[topic]).decode(line.value, now + 1).events
                events.append(Journalled(Origin(topic, "id", 0), offset, event))
            else:
                record = SimpleNamespace(topic=topic, partition=0, offset=offset, key=None, value=line.value)
                letters.append(dead_letter(record, "bad", 1_000_000))
        entries += [Entry(None, events, Progress([0], now))] * 2
    entries.append(Entry(None, [], Progress([0], now + 2)))
    values = (value for entry in entries for value in write_entries(entry))
    journal = [Stored(0, offset, None, value) for offset, value in enumerate(values)]
    results = run_in_process(settings, journal, records_per_checkpoint=7, crashing=True)
    return Evidence(settings, OFFICE, ledger, journal, letters, results, [], [], [], [])


@pytest.fixture(scope="module")
def sound() -> Evidence:
    return simulate(seed=3, seconds=80)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_crash_after_every_checkpoint_changes_nothing(seed):
    evidence = simulate(seed, seconds=200)
    assert failures(audit(evidence)) == {}
    kinds = Counter(json.loads(value)["kind"] for _, value in evidence.results.outputs["closures"])
    assert kinds.keys() >= {"warn", "close", "reply_owed", "revoked"}
    assert any(shut_seconds for _, shut_seconds in office_signals(evidence))


def _closures(evidence: Evidence) -> list[tuple[bytes, bytes]]:
    return evidence.results.outputs["closures"]


def _a_message(evidence: Evidence) -> Sent:
    return next(it for it in evidence.ledger if it.line.event and it.line.topic == "messages")


def _alter_a_signal(evidence: Evidence) -> None:
    key, value = _closures(evidence).pop()
    _closures(evidence).append((key, value.replace(b'"backfill":false', b'"backfill":true')))


def _hide_a_message(evidence: Evidence) -> None:
    """It was on the topic, inside a silence that a signal claims."""
    signal = next(it for _, value in _closures(evidence) if (it := json.loads(value))["kind"] == "close")
    at = seconds_of(signal["at"]) - signal["idle_seconds"] / 2
    event = {"pool": "pool", "conversation_id": signal["conversation_id"], "sender": "agent", "timestamp": at}
    evidence.ledger.append(Sent(Line(at, "messages", b"hidden", event), "messages", b"hidden", 0, -1, at))


def _add_an_expiry_after_opening(evidence: Evidence, **changes: object) -> None:
    signal = next(it for it, shut in office_signals(evidence) if shut)
    _closures(evidence).append((b"key", json.dumps(signal | {"kind": "expired"} | changes).encode()))


def _cut(topic: str, read: Sequence[Stored] = (), unread: Sequence[Stored] = (), at: float = math.inf) -> Cut:
    return Cut(topic, 0, 7, at, list(read), list(unread))


FALSE_REPORT = {"message": "records were lost: ... from offset 7", "topic": "messages", "partition": 0}


DAMAGE = {
    "events lost": _hide_a_message,
    "events counted twice, or though aborted": lambda it: it.ledger.remove(_a_message(it)),
    "conversations with a wrong message count": _hide_a_message,
    "bad records with no dead letter": lambda it: it.dead_letters.pop(),
    "dead letters wrong": lambda it: it.ledger.remove(next(s for s in it.ledger if not s.line.event)),
    "losses not reported": lambda it: it.cuts.append(_cut("messages")),
    "losses reported wrongly": lambda it: it.logs.append(json.dumps(FALSE_REPORT).encode()),
    "signals while the queue was shut": partial(_add_an_expiry_after_opening, at=iso(START)),
    "expiries that counted shut time": partial(_add_an_expiry_after_opening, idle_seconds=19),
    "signals missing": lambda it: _closures(it).pop(),
    "signals repeated": lambda it: _closures(it).append(_closures(it)[0]),
    "signals wrong": _alter_a_signal,
    "signals out of order": lambda it: _closures(it).reverse(),
    "signals that an unread event contradicts": _hide_a_message,
    "aborted signals that never came again": lambda it: it.dirty_signals.append(b"{}"),
    "residuals missing": lambda it: it.results.outputs["residuals"].pop(),
    "last scores wrong": lambda it: it.results.outputs["scores"].reverse(),
    "score versions not rising": lambda it: it.results.outputs["scores"].reverse(),
    "final state entries wrong": lambda it: it.results.states[0].popitem(),
    "records or log lines with message text": lambda it: it.logs.append(f"{SECRET} {SECRET}".encode()),
}


@pytest.mark.parametrize("check", DAMAGE)
def test_the_audit_sees_damage(sound, check):
    damaged = deepcopy(sound)
    DAMAGE[check](damaged)
    assert not audit(sound)[check]
    assert audit(damaged)[check]


def test_a_cut_input_excuses_only_the_records_that_went_unread(sound):
    evidence = deepcopy(sound)
    _hide_a_message(evidence)
    hidden = [Stored(0, -1, None, b"hidden")]

    def lost(cut: Cut) -> int:
        return len(audit(replace(evidence, cuts=[cut]))["events lost"])

    assert lost(_cut("messages", unread=hidden)) == 0
    assert lost(_cut("messages", read=hidden)) == 1
    assert lost(_cut("assignments", unread=hidden)) == 1
    assert lost(_cut("messages", unread=hidden, at=START - 1)) == 1, "it was sent after the cut"


def test_a_cut_journal_excuses_only_the_events_in_its_unread_records(sound):
    first, second = [it for it in sound.journal[::2] if read_entry(it.value).events][:2]
    journal = [it for it in sound.journal if it.value not in (first.value, second.value)]

    def lost(journal: list[Stored], *unread: Stored) -> list[object]:
        findings = audit(replace(sound, journal=journal, cuts=[_cut("journal", unread=unread)]))
        return findings["events lost"] + findings["events counted twice, or though aborted"]

    assert not lost(journal, first, second)
    assert len(lost(journal, first)) == len(read_entry(second.value).events)
    assert not lost(sound.journal, first), "intake wrote it again"
