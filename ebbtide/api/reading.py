"""`ebbtide.read`, and the reading that every other function begins with."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..models.errors import EbbtideError
from ..offline.files.tables import Files
from ..offline.loading import load_log
from ..offline.log import Log
from ..offline.paths import paths_in
from .keywords import PathName, refuse_unknown, settings_of, share_of

Messages = Files | Log

_READING = (
    *("assignments", "presence", "since", "until", "pool", "queue", "in_holdout", "skip_bad_rows"),
    *("preset", "column", "label", "date_order", "timezone", "time_unit", "encoding", "repeats"),
)


def read(messages: Messages, **options: Any) -> Log:
    """Read a log once, to give to the other functions. Its `notes` say what the reader assumed.

    `messages`, `assignments` and `presence` are each a file, a folder, a glob, a pandas, Polars or Arrow
    table, or a list of those.
    `since`, `until`, `pool`, `queue` and `in_holdout` select conversations.
    `preset`, `column` (such as `{"conversation_id": "ticket"}`), `label` (such as `{"visitor": "customer"}`),
    `date_order`, `timezone`, `time_unit`, `encoding`, `repeats` and `skip_bad_rows` say how to read them.
    `config` is a settings file, or `Settings`.
    """
    return Inputs("read", messages, options).read()


class Inputs:
    """A call's messages and keywords. Bad keywords are refused before the reading, which may take minutes."""

    def __init__(
        self, function: str, messages: Messages, options: dict[str, Any], more: Collection[str] = ()
    ):
        refuse_unknown(function, options, ("config", *_READING, *more))
        self.messages, self.options, self.settings = messages, options, settings_of(options)
        self.pool: str | None = options.get("pool")
        self.queue: str | None = options.get("queue")

    def read(self, **defaults: Any) -> Log:
        given = {name: self.options[name] for name in _READING if self.options.get(name) is not None}
        given["in_holdout"] = share_of("in_holdout", given.get("in_holdout"))
        settings = {it: getattr(self.settings, it) for it in ("sources", "cues", "max_clock_skew_seconds")}
        return load_log(self.messages, **settings | defaults | given)

    def check_output(self, out: PathName | None) -> None:
        """Refuse to write a file over a folder or over one of the inputs."""
        if out is None:
            return
        if Path(out).is_dir():
            raise EbbtideError(f"{out} is a folder; name the file to write")
        inputs = (self.messages, *map(self.options.get, ("assignments", "presence", "config")))
        if Path(out).resolve() in [path.resolve() for path in paths_in(*inputs)]:
            raise EbbtideError(f"writing {out} would overwrite an input")
