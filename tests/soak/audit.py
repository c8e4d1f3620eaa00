"""Holds Ebbtide's signals, picks and state against what really happened."""

from collections import Counter
from typing import NamedTuple

from ebbtide.engine.inputs.times import iso

from .truth import BOT, Chat
from .weeks import DAY, HOUR, MINUTE, open_seconds

ABSENT_AFTER = 4 * DAY
_TIME_TO_NOTICE = 10 * MINUTE
"""No guard can know at once that a feed has died."""
_TIME_TO_RECOVER = HOUR
_EXACT = 0.01


class Fault(NamedTuple):
    what: str
    at: float
    chat: Chat | None = None

    def __str__(self):
        lines = [f"{iso(self.at)} {self.what}"]
        if self.chat:
            lines += [f"    {event._replace(timestamp=iso(event.timestamp))}" for event in self.chat.events]
            lines += [f"    signal {kind} {iso(at)}" for kind, at in self.chat.signals]
        return "\n".join(lines)


class Audit:
    def __init__(self, settings, outage):
        self.faults = []
        self.seen = Counter()
        """What the run has exercised, so that a pass is not an empty one."""
        self._rule = settings.rule
        self._seconds_between = open_seconds if settings.hours else lambda start, end: end - start
        self._outage_start, self._outage_end = outage

    def fault(self, what, at, chat=None):
        self.faults.append(Fault(what, at, chat))

    def feed_is_whole(self, at):
        return not self._outage_start <= at <= self._outage_end + MINUTE

    def _near_outage(self, start, end):
        return start <= self._outage_end + _TIME_TO_RECOVER and end >= self._outage_start

    def signal(self, chat, kind, at, now):
        """`at` is the signal's own time, and `now` is when the platform hears of it."""
        self.seen[kind] += 1
        earlier = [other for other, time in chat.signals if time >= (chat.quiet_since or 0)]
        chat.signals.append((kind, at))
        if self._outage_start <= now <= self._outage_start + _TIME_TO_NOTICE:
            return
        if kind in ("close", "warn", "expired") and chat.was_waiting(at):
            self.fault(f"{kind} for a waiting customer", at, chat)
        elif kind == "close" and self._outage_start <= now < self._outage_end:
            self.fault("close while the feed was dead", at, chat)
        elif kind == "close" and "close" in earlier:
            self.fault("a second close for one silence", at, chat)
        elif kind == "close" and (chat.closed or chat.snoozed):
            self.fault("close for a chat that was closed or snoozed", at, chat)
        elif kind == "close" and self._rule.name == "timeout" and at >= chat.quiet_since:
            waited = self._seconds_between(chat.quiet_since, at) - self._rule.timeout_seconds
            if waited < -_EXACT or (waited > _EXACT and not self._near_outage(chat.quiet_since, at)):
                self.fault("close at the wrong time", at, chat)
        elif kind == "reply_owed" and not chat.was_waiting(at) and not self._near_outage(at, at):
            self.fault("reply_owed with nobody waiting", at, chat)
        elif kind == "expired" and chat.quiet_since is not None:
            self.fault("expired in place of close", at, chat)

    def pick(self, chat, pick, people, exclude, prefer, now):
        """`people` is everyone who has ever worked here, by id."""
        if not self.feed_is_whole(now):
            return
        able = [it for it in people.values() if it.can_take(chat) and it.id not in exclude]
        present = [it for it in able if now - it.seen_at < ABSENT_AFTER]
        attentive = [it for it in present if not it.may_be_ignoring(now)]
        if pick is None:
            self.seen["refusal"] += 1
            if present:
                self.fault("no pick, though an agent had room", now, chat)
            return
        person = people.get(pick.agent_id)
        if pick.agent_id == BOT or person not in able:
            self.fault("a pick of a bot, or of an agent who cannot take it", now, chat)
        elif person not in present:
            self.seen["pick while all are absent"] += 1
            untried = [it for it in able if it.id not in chat.lapsed]
            if present or any(it.seen_at > person.seen_at + ABSENT_AFTER for it in untried):
                self.fault("an absent agent was preferred", now, chat)
        elif pick.state == "picked" and any(it.id == prefer for it in attentive):
            self.seen["preference"] += 1
            if person.id != prefer:
                self.fault("an eligible preferred agent was passed over", now, chat)
        elif chat.lapsed:
            self.seen["pick after a lapse"] += 1
            if person.id in chat.lapsed and any(it.id not in chat.lapsed for it in attentive):
                self.fault("a pick of an agent who had let it lapse", now, chat)
        if any(now - it.seen_at >= ABSENT_AFTER for it in able):
            self.seen["pick with an absent agent online"] += 1

    def status(self, status, open_chats, now):
        if status.get("held") and self._near_outage(now, now):
            self.seen["hold in the outage"] += 1
        elif status.get("held"):
            self.fault("signals held while the feed was alive", now)
        waiting = sum(chat.is_waiting for chat in open_chats)
        if self.feed_is_whole(now) and status.get("waiting", 0) != waiting:
            self.fault("the status miscounts the waiting customers", now)

    def ending(self, chat, now):
        """Once the last customer has had time to be answered and closed."""
        self.seen["chat"] += 1
        kinds = [kind for kind, at in chat.signals if at >= (chat.quiet_since or 0)]
        if chat.is_waiting:
            self.fault("a customer was never answered", now, chat)
        elif not chat.closed_by_hand and kinds.count("close" if chat.quiet_since else "expired") != 1:
            self.fault("a finished chat was not signalled once", now, chat)
        if within := self._rule.reply_within_seconds:
            for start, end in chat.waits:
                is_late = self._seconds_between(start, min(end, now)) > 2 * within + MINUTE
                reminded = any(kind == "reply_owed" and start <= at <= end for kind, at in chat.signals)
                if is_late and not reminded and not self._near_outage(start, end):
                    self.fault("a long wait brought no reply_owed", start, chat)

    def restarts(self, signals, twin_signals, now):
        ours, twins = (
            {(it["kind"], it["at"], it["conversation_id"]) for it in each} for each in (signals, twin_signals)
        )
        if ours != twins or len(signals) != len(twin_signals):
            self.fault(
                f"restarts changed the signals, first {sorted(ours ^ twins, key=lambda it: it[1])[:2]}", now
            )

    def growth(self, settled_weeks, now):
        """Each week adds an agent, a queue and a pool, so a count that never falls shows within two."""
        if len(settled_weeks) < 3:
            return
        self.seen["settled week"] += len(settled_weeks)
        half = len(settled_weeks) // 2
        for name, last in settled_weeks[-1].items():
            before = max(week[name] for week in settled_weeks[:half])
            follows_traffic = name == "stored bytes" or before > 50
            if last > (1.25 * before if follows_traffic else before + 1):
                self.fault(f"{name} grew: {[week[name] for week in settled_weeks]}", now)
