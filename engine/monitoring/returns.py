"""Decides which closes were premature, by watching for customers who come back.

- A message that follows a conversation's first `close` makes it premature. A goodbye or a rating does not.
- So does the same customer's next conversation, if it begins within the return window.
- A message that comes later than that starts a new visit, whose first `close` is judged afresh. So a
  platform that keeps one id for a customer's lifetime is measured like any other.
"""

import math

from ..closure.hours import after
from ..closure.rule_selection import RuleSelector
from ..outputs import Signal
from ..state.conversation import Conversation
from ..state.lifecycle import Lifecycle
from .queue_stats import QueueStatsTable
from .results import Results
from .risk import share_yet_to_return

_KEPT_PER_CUSTOMER = 8


class ReturnTracker:
    def __init__(
        self, policies: RuleSelector, stats: QueueStatsTable, results: Results, unsaved: dict[str, None]
    ) -> None:
        """The id of each conversation that this alters goes into `unsaved`."""
        self.policies = policies
        self._stats, self._results = stats, results
        self._unsaved = unsaved
        self._by_customer: dict[str, list[Conversation]] = {}

    def signalled(self, conversation: Conversation, signal: Signal) -> None:
        if signal.kind == "reply_owed" and signal.step == 1:
            self._stats.updating(conversation.queue).risk.reminded()
            self._results.reminded(conversation, signal)
        elif signal.kind == "close" and conversation.first_close is None:
            conversation.first_close = signal
            self._stats.updating(conversation.queue).risk.signalled(signal)
            self._results.judged(conversation, signal)
            self.link(conversation)

    def message(
        self, conversation: Conversation, time: float, silent_since: float, before: Lifecycle
    ) -> None:
        """`before` is the lifecycle as it was until this message came."""
        signal = conversation.first_close
        if signal is None or time <= signal.at:
            return
        window = self.policies.return_window_seconds(conversation.queue)
        has_lapsed = before.is_finished and time > before.changed_at + window
        if has_lapsed or time > self._timed_out_at(conversation, silent_since):
            conversation.first_close, conversation.was_premature, conversation.freed_seconds = None, False, 0
        elif not conversation.was_premature:
            self._count(conversation, signal, time)

    def closed(self, conversation: Conversation, time: float) -> None:
        """A `closed` event that comes after the agent's goodbye shows that the goodbye was no return."""
        self._results.closed(conversation, time)
        signal = conversation.first_close
        if signal and conversation.was_premature and conversation.lifecycle.phase == "closed":
            later = [at for at, _ in conversation.transcript.after(signal.at)]
            if later and later[0] > time:
                conversation.was_premature = False
                self._stats.updating(conversation.queue).risk.not_followed(signal)
                self._results.add(signal, "came_back", -1)

    def finished(self, conversation: Conversation, at: float) -> None:
        """A close hides the returns that would have followed, unless a customer's id will show them."""
        self._results.note_freed(conversation)
        signal = conversation.first_close
        if signal is None or conversation.was_premature or conversation.customer_id is not None:
            return
        timed_out_at = self._timed_out_at(conversation, conversation.transcript.last_at)
        if conversation.lifecycle.phase == "closed" and at < timed_out_at:
            self._stats.updating(conversation.queue).risk.hidden(signal, at)
            policy = self.policies.of(conversation.queue)
            self._results.add(signal, "hidden", share_yet_to_return(policy, at - signal.at))

    def identify(self, conversation: Conversation, customer_id: str | None) -> bool:
        """True if that told anything new."""
        known = conversation.customer_id
        if not conversation.identify(customer_id):
            return False
        self._unlist(conversation, known)
        self.add(conversation)
        self.link(conversation)
        return True

    def add(self, conversation: Conversation) -> None:
        if conversation.customer_id is not None:
            own = self._by_customer.setdefault(conversation.customer_id, [])
            own.append(conversation)
            if len(own) > _KEPT_PER_CUSTOMER:
                own.remove(min(own, key=lambda it: (it.opened_at, it.id)))

    def forget(self, conversation: Conversation) -> None:
        self._unlist(conversation, conversation.customer_id)

    def link(self, conversation: Conversation) -> None:
        """Count the returns among the conversations of this one's customer."""
        own = self._by_customer.get(conversation.customer_id or "", ())
        for earlier in own if len(own) > 1 else ():
            signal, lifecycle = earlier.first_close, earlier.lifecycle
            if signal is None or earlier.was_premature:
                continue
            ended_at = lifecycle.changed_at if lifecycle.phase == "closed" else signal.at
            latest = min(
                ended_at + self.policies.return_window_seconds(earlier.queue),
                self._timed_out_at(earlier, earlier.transcript.last_at),
            )
            starts = [
                at for it in own if signal.at < (at := it.transcript.began_at) <= latest and at < math.inf
            ]
            if starts:
                self._count(earlier, signal, min(starts))

    def _count(self, conversation: Conversation, signal: Signal, time: float) -> None:
        conversation.was_premature, self._unsaved[conversation.id] = True, None
        self._stats.updating(conversation.queue).risk.followed(signal, time)
        self._results.add(signal, "came_back")
        self._results.note_freed(conversation)

    def _timed_out_at(self, conversation: Conversation, silent_since: float) -> float:
        """A model that promises an added risk answers for no return that the old timeout lost too."""
        queue = conversation.queue
        return after(
            self.policies.hours_of(queue), silent_since, self.policies.of(queue).longest_wait_seconds
        )

    def _unlist(self, conversation: Conversation, customer_id: str | None) -> None:
        if customer_id is not None and conversation in (own := self._by_customer.get(customer_id, [])):
            own.remove(conversation)
            if not own:
                del self._by_customer[customer_id]
