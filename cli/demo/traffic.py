"""The demo's centre: the paper's conversations, sped up so that an hour of theirs takes a minute."""

import math
from collections.abc import Iterator
from itertools import count, product
from typing import Any

from ...engine.events import Assignment, Message, Presence
from ...models.model import BUILT_IN, HOUR, Model, PerDirection
from ...offline.log import Log, events_of, times_of
from ...offline.traffic import simulate_centre
from ...offline.traffic.centre import START
from ...runtime.connector_settings import Names

SPEED = 60
AGENTS = 30
HISTORY_SECONDS = 400.0
"""How long the centre has been open when the demo begins, so that the page is full from the start."""
NOW = START + HISTORY_SECONDS

_CAPACITY = 8
_PLATFORM_CLOSES_AT = 0.997  # well after the signal, so that premature signals show
_ROUND_CONVERSATIONS = 10_000
_OLD_TIMEOUT_SECONDS = 4 * HOUR / SPEED
_REMIND_SECONDS, _ANSWERED_WITHIN_SECONDS = 4.0, 12.0
_FIRST_NAMES = "Amara Ben Chloé Dev Elena Farid Grace Hugo Ines Jonas"


def demo_model() -> Model:
    paper = BUILT_IN["paper-clockbhp"]
    # What `tune` would measure: a return after a signal comes from the slowest direction, almost always.
    slowest = HOUR / (SPEED * float(paper.betas.min()))
    returns = [-slowest * math.log(1 - eighths / 8) for eighths in (1, 3, 5, 7)]
    return paper.with_fields(
        name="demo",
        alpha=PerDirection.of(SPEED * paper.alphas),
        beta=PerDirection.of(SPEED * paper.betas),
        dial_beta=paper.dial_beta and SPEED * paper.dial_beta,
        calibration={"return_seconds": returns},
        present_timeout_seconds=_OLD_TIMEOUT_SECONDS,
    )


def demo_settings() -> dict[str, Any]:
    """Waits are as short as the traffic is quick. Signals from before the start are backfill."""
    waits = {"lateness_seconds": 0.5, "backfill_after_seconds": 3.0}
    return {"model": demo_model(), "rule": {"reply_within_seconds": _REMIND_SECONDS}, **waits}


def demo_names() -> Names:
    people = product(("Berg", "Okafor", "Rossi"), _FIRST_NAMES.split())
    return Names({f"a{number}": f"{first} {last}" for number, (last, first) in enumerate(people, 1)}, {})


def endless_traffic() -> Iterator[Message | Assignment | Presence]:
    """Events in time order from `START`. The first hours are simulated before this returns."""
    return _rounds(_round(1))


def _round(seed: int) -> Log:
    return simulate_centre(
        demo_model(),
        _ROUND_CONVERSATIONS,
        seed,
        agents=AGENTS,
        capacity=_CAPACITY,
        close_at_confidence=_PLATFORM_CLOSES_AT,
    )


def _rounds(log: Log) -> Iterator[Message | Assignment | Presence]:
    shift = 0.0
    for seed in count(2):
        yield from (event._replace(timestamp=event.timestamp + shift) for event in _with_questions(log))
        shift += float(times_of(log.assignments)[-1]) - START + 1
        log = _round(seed)


def _with_questions(log: Log) -> list[Message | Assignment | Presence]:
    """The model knows no text. So what an agent soon answers was a question, and the rest needed no reply."""
    events, answered_at = list(events_of(log)), dict[str, float]()
    for place in reversed(range(len(events))):
        if isinstance(it := events[place], Message) and it.sender == "agent":
            answered_at[it.conversation_id] = it.timestamp
        elif isinstance(it, Message):
            wait = answered_at.get(it.conversation_id, math.inf) - it.timestamp
            events[place] = it._replace(needs_reply=wait < _ANSWERED_WITHIN_SECONDS)
    return events
