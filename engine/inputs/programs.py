"""Runs a source's jq program on records, within limits of time, memory and output."""

import math
import re
import signal
import subprocess
import sys
import threading
import time
import weakref
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, cast

import orjson

from ...models.errors import EbbtideError
from .parsing import MAX_RECORD_BYTES

MAX_EVENTS = 10_000
MAX_CPU_SECONDS = 2
_WARY_SECONDS, _WARY_CPU_SECONDS = 60.0, 0.05
"""For so long after a record has used up its time, the next get this much, and more by their size."""
_MEMORY_BYTES = 512 << 20
_MEMORY_PER_RECORD_BYTE = 60
_CAUSE_CHARACTERS = 300
# Where jq's own errors quote a value, which may be message text. A key that failed to index is kept.
_QUOTED_VALUES = re.compile(
    r"""(?<!with )\b(string|object|array|date) \(?["{\[].*?["}\]]\)?"""
    r"(?= (?:and|cannot|can't|is|has|does|only) |$)| \(while parsing '.*",
    re.DOTALL,
)


class RecordOverLimit(EbbtideError):
    """A record took too long, or gave too many events. None of it is read."""


def allowance(size_bytes: int) -> int:
    """By how much the limits are multiplied. Only a file can hold a record large enough to get more."""
    return max(1, size_bytes // MAX_RECORD_BYTES)


def too_many_events(limit: int) -> RecordOverLimit:
    return RecordOverLimit(f"the record gives more than the limit of {limit:,} events")


def check_program(text: str) -> None:
    import jq

    try:
        jq.compile(text)
        jq.compile(_wrapped(text))
    except ValueError as error:
        raise ValueError(str(error).removeprefix("jq: error: ").partition("\n")[0].rstrip(":")) from None


def _wrapped(text: str) -> str:
    """Takes `[limit, record]`. Outputs leave as JSON text, since the library rounds large integers."""
    return f".[0] as $ebbtide_limit | .[1] | [limit($ebbtide_limit; ({text}\n))] | tojson"


class Program:
    """A jq program in a child process, which starts on first use and again if a record kills it."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._lock = threading.Lock()
        self._child: _Child | None = None
        self._wary_until = -math.inf

    def run(self, record: Any) -> list[Any]:
        """The program's outputs. An `OSError` is no fault of the record's."""
        data = orjson.dumps(record)
        limit = MAX_EVENTS * (scale := allowance(len(data)))
        memory_bytes = _MEMORY_BYTES + _MEMORY_PER_RECORD_BYTE * MAX_RECORD_BYTES * (scale - 1)
        seconds: float = MAX_CPU_SECONDS * scale
        if time.monotonic() < self._wary_until:  # every other record waits behind this one
            seconds = min(
                seconds, round(_WARY_CPU_SECONDS + MAX_CPU_SECONDS * len(data) / MAX_RECORD_BYTES, 2)
            )
        answer = self._ask(b"%g %d [%d,%b]\n" % (seconds, memory_bytes, limit + 1, data), seconds)
        if answer.startswith(b"-"):
            cause = _QUOTED_VALUES.sub(r"\1", orjson.loads(answer[1:]))
            raise EbbtideError(f"jq: {cause[:_CAUSE_CHARACTERS]}")
        try:
            outputs = orjson.loads(answer[1:])
        except orjson.JSONDecodeError:
            raise EbbtideError("jq: the output nests too deep, or holds a number too large") from None
        events = [it for output in outputs for it in (output if isinstance(output, list) else [output])]
        if max(len(outputs), len(events)) > limit:
            raise too_many_events(limit)
        return events

    def _ask(self, request: bytes, seconds: float) -> bytes:
        with self._lock:
            # Twice, since something else may have killed the child, and the record would take the blame.
            for _ in range(2):
                child, self._child = self._child or _Child(_wrapped(self._text)), None
                if answer := child.ask(request):
                    self._child = child  # kept only now: an interrupted child would answer out of step
                    return answer
                if child.ran_out_of_time():
                    self._wary_until = time.monotonic() + _WARY_SECONDS
                    raise RecordOverLimit(f"jq: stopped at the limit of {seconds:g} CPU seconds")
        raise RecordOverLimit(f"jq: crashed, or passed the limit of {_MEMORY_BYTES >> 20} MB of memory")


@lru_cache(maxsize=32)
def shared_program(text: str) -> Program:
    """Shared, so that a program has one process however many readers use it."""
    return Program(text)


class _Child:
    def __init__(self, program: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("jq_child.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )
        weakref.finalize(self, _stop, self._process)
        if not self.ask(orjson.dumps(program) + b"\n"):
            raise OSError(f"cannot start a process for jq: it exited with {self._process.wait()}")

    def ask(self, request: bytes) -> bytes | None:
        """None if the process has ended."""
        requests, answers = cast(IO[bytes], self._process.stdin), cast(IO[bytes], self._process.stdout)
        try:
            requests.write(request)
            requests.flush()
        except OSError:
            return None
        return answer if (answer := answers.readline()).endswith(b"\n") else None

    def ran_out_of_time(self) -> bool:
        return self._process.wait() == (1 if sys.platform == "win32" else -signal.SIGPROF)


def _stop(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), process:
        process.kill()
