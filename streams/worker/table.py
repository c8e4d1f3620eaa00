"""The Faust table that holds the committed state, and brings Ebbtide its share of the partitions."""

from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable, Iterator, MutableMapping
from typing import Any

import faust

from ...runtime.backend import apply_changes
from ..kafka.internals import exclude_from_recovery, replace_table_store
from ..settings import Settings


class _Store(MutableMapping[tuple[int, bytes], bytes]):
    """A dictionary for each partition, so that no key needs a tuple and a partition is dropped at once."""

    def __init__(self) -> None:
        self.partitions: dict[int, dict[bytes, bytes]] = defaultdict(dict)

    def __getitem__(self, key: tuple[int, bytes]) -> bytes:
        try:
            partition, name = key
            return self.partitions.get(partition, {})[name]
        except (TypeError, ValueError):
            raise KeyError(key) from None

    def __setitem__(self, key: tuple[int, bytes], value: bytes) -> None:
        self.partitions[key[0]][key[1]] = value

    def __delitem__(self, key: tuple[int, bytes]) -> None:
        del self.partitions[key[0]][key[1]]

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return ((partition, name) for partition, entries in self.partitions.items() for name in entries)

    def __len__(self) -> int:
        return sum(map(len, self.partitions.values()))


class StateTable(faust.Table[tuple[int, bytes], bytes]):
    """Keys are (partition, key). It changes only after a checkpoint commits, so treat it as read-only.

    Faust replays changelogs with `read_uncommitted`, which would bring back aborted checkpoints. So this
    table is taken out of Faust's recovery, and each partition runner fills its own part.
    """

    def __init__(
        self,
        app: faust.App,
        settings: Settings,
        started: Callable[[], Coroutine[Any, Any, None]],
        stopping: Callable[[], Coroutine[Any, Any, None]],
    ) -> None:
        name = settings.topic("state")
        changelog = app.topic(
            name, key_serializer="raw", value_serializer="raw", acks=False, allow_empty=True
        )
        super().__init__(app, name=name, store="memory://", changelog_topic=changelog, help="Ebbtide's state")
        self._started_hook, self._stopping_hook = started, stopping
        self._entries = _Store()

    async def on_start(self) -> None:
        """Faust runs this before it subscribes, which is the last chance to create the topics."""
        exclude_from_recovery(self)
        replace_table_store(self, self._entries)
        await self._started_hook()

    async def on_stop(self) -> None:
        await self._stopping_hook()

    def owned_partitions(self) -> list[int]:
        return sorted(
            place.partition for place in self.app.assignor.assigned_actives() if place.topic == self.name
        )

    def partition(self, number: int) -> dict[bytes, bytes]:
        """The table's own entries, not a copy."""
        return self._entries.partitions[number]

    def value(self, partition: int, key: bytes) -> bytes | None:
        return self._entries.get((partition, key))

    def apply_changes(self, partition: int, changes: Iterable[tuple[bytes, bytes | None]]) -> None:
        apply_changes(self.partition(partition), changes)

    def drop(self, partition: int) -> None:
        self._entries.partitions.pop(partition, None)
