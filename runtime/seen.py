"""Tells a new event from one that was read before, by where in its input partition it came from."""

from typing import NamedTuple

from .fetched import NO_EPOCH
from .journal import Journalled, Origin, Truncation


class EventPosition(NamedTuple):
    offset: int
    part: int = 0
    epoch: int = NO_EPOCH


class SeenEvents(dict[Origin, EventPosition]):
    """The position of the last event taken from each input partition."""

    def admit(self, event: Journalled) -> bool:
        """True, once, for each event. Offsets only rise, unless a new leader has truncated the log."""
        last = self.get(event.origin)
        if last and (event.offset, event.part) <= last[:2] and not event.epoch > last.epoch > NO_EPOCH:
            return False
        self[event.origin] = EventPosition(event.offset, event.part, event.epoch)
        return True

    def rewind(self, truncation: Truncation) -> None:
        """For when epochs cannot tell: the first release stored none, and some brokers never raise theirs."""
        last = self.get(truncation.origin)
        if last and last.offset >= truncation.offset and last.epoch in (NO_EPOCH, truncation.reused_epoch):
            self[truncation.origin] = EventPosition(truncation.offset, -1, last.epoch)
