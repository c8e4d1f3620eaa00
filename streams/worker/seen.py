"""Tells a new event from one that was read before, by where in its input partition it came from."""

from operator import lt
from typing import NamedTuple

from ..kafka.metadata import NO_EPOCH
from .journal import Journalled, Origin, Run, Truncation


class EventPosition(NamedTuple):
    offset: int
    part: int = 0
    epoch: int = NO_EPOCH


class SeenEvents(dict[Origin, EventPosition]):
    """The position of the last event taken from each input partition."""

    def admit(self, event: Journalled) -> bool:
        """True, once, for each event."""
        if is_new := self._is_new(event.origin, event.offset, event.part, event.epoch):
            self[event.origin] = EventPosition(event.offset, event.part, event.epoch)
        return is_new

    def admit_run(self, run: Run) -> bool:
        """True if all its events are new. Otherwise none is taken, and each must ask for itself."""
        origin, epoch, offsets, _, _ = run
        is_new = all(map(lt, offsets, offsets[1:])) and self._is_new(origin, offsets[0], 0, epoch)
        if is_new:
            self[origin] = EventPosition(offsets[-1], 0, epoch)
        return is_new

    def _is_new(self, origin: Origin, offset: int, part: int, epoch: int) -> bool:
        """Offsets only rise, unless a new leader has truncated the log."""
        last = self.get(origin)
        return last is None or (offset, part) > (last.offset, last.part) or epoch > last.epoch > NO_EPOCH

    def rewind(self, truncation: Truncation) -> None:
        """For when epochs cannot tell: the first release stored none, and some brokers never raise theirs."""
        last = self.get(truncation.origin)
        if last and last.offset >= truncation.offset and last.epoch in (NO_EPOCH, truncation.reused_epoch):
            self[truncation.origin] = EventPosition(truncation.offset, -1, last.epoch)
