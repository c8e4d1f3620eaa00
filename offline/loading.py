"""Loads a log from the options that the commands and the Python API share."""

import math
import re
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date, datetime
from typing import Any, get_args
from zoneinfo import ZoneInfo

from ..engine.events import Action, Sender, Status
from ..engine.inputs.mapping import Source, field_names, preset_sources
from ..engine.inputs.times import parse_time
from ..models.errors import EbbtideError
from .files import Reading, read_log
from .files.exports.vocabulary import MESSAGE
from .files.tables import Files
from .log import SCHEMAS, Log
from .selection import LEAD_IN_SECONDS, Selection, select

Pairs = Mapping[str, str] | Iterable[str]
"""A dict, or texts such as `a=b`."""
Moment = str | float | date
"""A date, a time, epoch seconds, or an age such as `30d`."""

_LABELS = {"sender": get_args(Sender), "action": get_args(Action), "status": get_args(Status)}
_AGE_SECONDS = {"m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def load_log(
    messages: Files | Log,
    *,
    assignments: Files | None = None,
    presence: Files | None = None,
    skip_bad_rows: bool = False,
    since: Moment | None = None,
    until: Moment | None = None,
    pool: str | None = None,
    queue: str | None = None,
    in_holdout: float | None = None,
    **options: Any,
) -> Log:
    """Read files or tables, and select conversations. `options` are those of `reading_of`."""
    reading = reading_of(**options)
    selection = selection_of(since, until, pool, queue, reading.timezone, in_holdout)
    if not isinstance(messages, Log):
        days = (selection.since - LEAD_IN_SECONDS, selection.until)
        messages = read_log(
            messages, assignments, presence, reading=reading, skip_bad_rows=skip_bad_rows, days_within=days
        )
    elif assignments is not None or presence is not None:
        raise EbbtideError("assignments and presence go with a file or a table, not with a log already read")
    return select(messages, selection)


def reading_of(
    sources: Sequence[Source] = (),
    preset: str | None = None,
    column: Pairs | None = None,
    label: Pairs | None = None,
    **options: Any,
) -> Reading:
    """`column` and `label` are added to the mapping in `sources`. `options` are the fields of `Reading`."""
    sources = preset_sources(preset, sources) if preset else sources
    known_fields = list(dict.fromkeys(name for kind in SCHEMAS for name in field_names(kind)))
    known_labels = [ours for labels in _LABELS.values() for ours in labels] + [MESSAGE]
    # Our own name stays second, so that one flag serves files that differ.
    fields = {ours: [theirs, ours] for ours, theirs in _pairs("--column", column, known_fields, True)}
    labels = _pairs("--label", label, known_labels, False)
    values = {name: {theirs: ours for ours, theirs in labels if ours in _LABELS[name]} for name in _LABELS}
    unmapped = [Source(kind=kind) for kind in SCHEMAS if all(it.kind != kind or it.program for it in sources)]

    def extended(source: Source) -> Source:
        names = source.field_names
        more_fields = {name: paths for name, paths in fields.items() if name in names}
        more_values = {n: source.values.get(n, {}) | values[n] for n in values if n in names and values[n]}
        changes = {"fields": source.fields | more_fields, "values": source.values | more_values}
        return source.model_copy(update=changes)

    meanings = {theirs: ours for ours, theirs in labels}
    return Reading([extended(source) for source in (*sources, *unmapped)], labels=meanings, **options)


def _pairs(flag: str, given: Pairs | None, known: Collection[str], ours_first: bool) -> list[tuple[str, str]]:
    """Each pair as (ours, theirs), whichever way round it was typed."""
    if isinstance(given, Mapping):
        given = [f"{left}={right}" for left, right in given.items()]
    pairs = []
    for text in [given] if isinstance(given, str) else given or ():
        sides = text.partition("=") if ours_first else reversed(text.rpartition("="))
        ours, _, theirs = map(str.strip, sides)
        if not (ours and theirs and (ours in known or theirs in known)):
            raise EbbtideError(
                f"{flag} {text!r}: must be two names with = between, one of them from {', '.join(known)}"
            )
        # `message=agent` names their label, and so does `agent=message`, typed the other way round.
        swapped = ours not in known or (ours == MESSAGE and theirs in ("customer", "agent", "bot"))
        pairs.append((theirs, ours) if swapped else (ours, theirs))
    return pairs


def selection_of(
    since: Moment | None,
    until: Moment | None,
    pool: str | None,
    queue: str | None,
    timezone: str | None,
    in_holdout: float | None = None,
) -> Selection:
    return Selection(
        -math.inf if since is None else _seconds("--since", since, timezone),
        math.inf if until is None else _seconds("--until", until, timezone),
        pool,
        queue,
        in_holdout,
    )


def _seconds(flag: str, moment: Moment, zone: str | None) -> float:
    text = moment.isoformat() if isinstance(moment, date) else str(moment)
    if age := re.fullmatch(r"(\d+(?:\.\d+)?)([mhdw])", text):
        return time.time() - float(age[1]) * _AGE_SECONDS[age[2]]
    try:
        if zone and "-" in text and (local := datetime.fromisoformat(text)).tzinfo is None:
            return local.replace(tzinfo=ZoneInfo(zone)).timestamp()
        return parse_time(text)
    except ValueError:
        raise EbbtideError(
            f"{flag}: {text!r} must be like 2025-03-01 or 2025-03-01T09:00Z, or an age like 12h or 30d"
        ) from None
