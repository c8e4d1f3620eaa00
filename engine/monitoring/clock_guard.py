"""Notices a producer whose clock is wrong, by comparing its messages' times with when they came.

One odd message proves nothing, and neither does a batch of old ones. A message is a *witness* if it is:

- `ahead`: dated far in the future;
- `paced`: dated far in the past, and yet it follows its conversation's last at the pace of the clock;
- `misordered`: a customer's, dated far in the past, and before an answer that had come on time.

Three conversations whose witnesses are off by the same amount raise the alarm, which holds closes.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from ..state.conversation import Conversation

WRONG_SECONDS = 30.0
"""Beyond the lateness. A smaller error goes unnoticed."""

_WITNESSES, _MOST_KEPT, _KEPT_SECONDS = 3, 32, 3600.0
_SAME_ERROR_SECONDS, _SAME_PACE_SECONDS = 5.0, 0.6
_SHORTEST_SECONDS, _LONGEST_SECONDS = 10.0, 600.0
"""How long an alarm outlasts its last witness: twice as long as the error has been seen, within these."""
_SHORTEST_IF_SURE_SECONDS = 60.0
_OLD_IN_A_ROW, _LULL_SECONDS = 10, 5.0
"""While so many old messages keep coming, closes wait even before anything is proved."""

Party = Literal["customers", "agents"]
Sign = Literal["ahead", "paced", "misordered"]


class Witness(NamedTuple):
    at: float
    conversation_id: str
    party: Party
    error_seconds: float
    sign: Sign


@dataclass(slots=True)
class ClockGuard:
    """Its times are watermarks."""

    witnesses: list[Witness] = field(default_factory=list)
    alarm: Witness | None = None
    alarm_until: float = -math.inf
    old_in_a_row: int = 0
    old_at: float = -math.inf
    suspect_until: float = -math.inf

    @property
    def holds_until(self) -> float:
        return max(self.alarm_until, self.suspect_until)

    @property
    def error(self) -> str | None:
        """What the alarm says."""
        if (it := self.alarm) is None:
            return None
        error = f"{abs(it.error_seconds):.0f} s {'ahead' if it.error_seconds > 0 else 'behind'}"
        return f"a producer's clock is wrong: {it.party}' messages are dated {error}"

    def dump(self) -> dict[str, Any]:
        named = {
            "witnesses": [it._asdict() for it in self.witnesses],
            "alarm": self.alarm and self.alarm._asdict(),
        }
        return {it.name: getattr(self, it.name) for it in fields(self)} | named

    def load(self, stored: dict[str, Any]) -> None:
        for name, value in stored.items():
            setattr(self, name, value)
        self.witnesses = [Witness(**it) for it in stored.get("witnesses", ())]
        self.alarm = Witness(**stored["alarm"]) if stored.get("alarm") else None

    def hear_old(
        self, conversation: Conversation, party: Party, time: float, now: float, lateness: float
    ) -> list[str]:
        """Note a message before it is added. Returns the conversations whose order is now in doubt."""
        self.old_in_a_row = self.old_in_a_row + 1 if now <= self.old_at + _LULL_SECONDS else 1
        self.old_at = now
        if self.old_in_a_row >= _OLD_IN_A_ROW:
            self.suspect_until = now + _LULL_SECONDS
        # `held_until` is when the conversation's last late event came.
        transcript, came_at, last_came_at = conversation.transcript, now + lateness, conversation.held_until
        gap = came_at - last_came_at
        if party == "customers" and time <= transcript.agent_at > last_came_at - WRONG_SECONDS:
            return self.note(Witness(now, conversation.id, party, time - came_at, "misordered"))
        if gap >= 1 and abs(time - transcript.last_at - gap) <= _SAME_PACE_SECONDS:
            return self.note(Witness(now, conversation.id, party, time - came_at, "paced"))
        return []

    def hear_on_time(self, party: Party, now: float) -> bool:
        """True if that shortens the hold. Misordered witnesses stay: their producer may be another."""
        self.old_in_a_row = 0
        if self.witnesses:
            self.witnesses = [it for it in self.witnesses if it.party != party or it.sign == "misordered"]
        if self.alarm is None or self.alarm.party != party:
            return False
        before, self.alarm_until = (
            self.alarm_until,
            min(self.alarm_until, max(self.alarm.at + _SHORTEST_SECONDS, now)),
        )
        return self.alarm_until < before

    def note(self, witness: Witness) -> list[str]:
        """Returns the conversations whose order is now in doubt."""
        kept = [it for it in self.witnesses if it.at > witness.at - _KEPT_SECONDS]
        if len(kept) >= _MOST_KEPT:
            del kept[1]  # the first shows how long it has lasted
        self.witnesses = [*kept, witness]
        alike = [
            it
            for it in self.witnesses
            if abs(it.error_seconds - witness.error_seconds) <= _SAME_ERROR_SECONDS
        ]
        if len({it.conversation_id for it in alike}) < _WITNESSES:
            return []
        shortest = _SHORTEST_SECONDS if witness.sign == "paced" else _SHORTEST_IF_SURE_SECONDS
        lasts = min(max(2 * (witness.at - alike[0].at), shortest), _LONGEST_SECONDS)
        newly = alike if self.alarm is None else [witness]
        self.alarm, self.alarm_until = witness, max(self.alarm_until, witness.at + lasts)
        return [it.conversation_id for it in newly if it.sign == "misordered"]
