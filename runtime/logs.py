"""Logs as one JSON object a line. Nothing that is logged holds message text or a secret."""

import json
import logging
import sys
from collections.abc import Iterable

from ..engine.inputs.times import iso
from ..engine.outputs import EncodedOutput

_STANDARD_FIELDS = {*logging.makeLogRecord({}).__dict__, "message", "asctime", "data"}
_REPEAT_SECONDS = 10

_log = logging.getLogger(__name__)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "at": iso(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in record.__dict__.items() if name not in _STANDARD_FIELDS},
        }
        if record.exc_info:
            line["error"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _RepeatFilter(logging.Filter):
    """Limits each of aiokafka's messages, which come dozens of times a second while a broker is down."""

    def __init__(self) -> None:
        super().__init__()
        self._logged_at: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith("aiokafka"):
            return True
        place = record.pathname, record.lineno
        if 0 <= record.created - self._logged_at.get(place, 0) < _REPEAT_SECONDS:
            return False
        self._logged_at[place] = record.created
        return True


def log_as_json(level: str) -> None:
    """`level` is for Ebbtide alone: below a warning, the Kafka client would log the records themselves."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter())
    handler.addFilter(_RepeatFilter())
    logging.basicConfig(
        level=max(logging.WARNING, logging.getLevelName(level.upper())), handlers=[handler], force=True
    )
    logging.getLogger("ebbtide").setLevel(level.upper())
    logging.captureWarnings(True)


class AlarmLog:
    """Logs each alarm of the `fit` records when it goes on and when it goes off."""

    def __init__(self) -> None:
        self._raised: set[tuple[str, str, str | None]] = set()

    def log_changes(self, outputs: Iterable[EncodedOutput]) -> None:
        for output in outputs:
            if output.kind == "fit":
                record = json.loads(output.value)
                self._set("silence", record["pool"], None, on=record["silence"]["alarm"])
                self._set(
                    "clock", record["pool"], None, on=bool(record["clock_error"]), cause=record["clock_error"]
                )
                self._set("drift", record["pool"], record["queue"], on=record["alarm"])

    def _set(self, alarm: str, pool: str, queue: str | None, *, on: bool, **more: object) -> None:
        if on != ((alarm, pool, queue) in self._raised):
            self._raised ^= {(alarm, pool, queue)}
            level, state = (logging.WARNING, "on") if on else (logging.INFO, "off")
            _log.log(level, "%s alarm %s", alarm, state, extra={"pool": pool, "queue": queue} | more)
