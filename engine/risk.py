"""How often a queue's signals turn out to be premature."""

from typing import Any

from .outputs import Signal
from .policy import Policy


class RiskTracker:
    """Each call is about a conversation's first `close` or `reply_owed`."""

    def __init__(self, policy: Policy, state: Any = None) -> None:
        stored: tuple[int, int, float] = state or (0, 0, 0.0)
        self._signals, self._premature, self._promised = stored
        self.adjustment = 0.0
        """Passed to `Policy.closing`, as it was when a conversation's last message came."""

    def signalled(self, signal: Signal) -> None:
        self._signals += 1
        self._promised += 1 - signal.p_done

    def followed(self, signal: Signal, at: float) -> None:
        """A message followed the signal. Called once, also if the conversation had finished by then."""
        self._premature += 1

    def finished(self, signal: Signal, at: float, closed: bool) -> None:
        """The platform closed the conversation, or it expired, and no message had followed the signal."""

    def report(self) -> dict[str, Any]:
        return {
            "signals": self._signals,
            "premature": self._premature,
            "promised": self._promised / self._signals if self._signals else None,
            "realised": self._premature / self._signals if self._signals else None,
        }

    def dump(self) -> Any:
        return self._signals, self._premature, self._promised
