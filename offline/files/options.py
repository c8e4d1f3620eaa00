"""Options for reading a file."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from ...engine.inputs.cues import CueWords
from ...engine.inputs.dates import DateOrder
from ...engine.inputs.mapping import Source
from ...models.errors import EbbtideError

TimeUnit = Literal["s", "ms", "us", "ns", "excel"]
Repeats = Literal["auto", "keep", "drop"]


@dataclass(frozen=True)
class Reading:
    sources: Sequence[Source] = ()
    """The mapping from other column names and labels, as on Kafka."""
    date_order: DateOrder | None = None
    timezone: str | None = None
    """Of times that carry no offset. Left out, UTC."""
    time_unit: TimeUnit | None = None
    """Of times that are numbers. Left out, seconds or milliseconds by their size."""
    encoding: str | None = None
    repeats: Repeats = "auto"
    """What becomes of identical rows that have no `id`."""
    max_clock_skew_seconds: float = 300.0
    cues: CueWords = field(default_factory=CueWords)
    labels: Mapping[str, str] = field(default_factory=dict)
    """What the values of an event or type column mean: `message`, a sender or an action."""

    def __post_init__(self) -> None:
        for name, choices in (("date_order", DateOrder), ("time_unit", TimeUnit), ("repeats", Repeats)):
            if (value := getattr(self, name)) not in (None, *get_args(choices)):
                raise EbbtideError(f"{name}: {value!r} is not one of {', '.join(get_args(choices))}")
        try:
            ZoneInfo(self.timezone) if self.timezone else None
        except (KeyError, ValueError, OSError):
            raise EbbtideError(f"timezone: {self.timezone!r} is not a name such as Europe/Paris") from None
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise EbbtideError(f"encoding: {self.encoding!r} is not a name such as cp1252") from None
