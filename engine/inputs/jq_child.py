"""The process in which a jq program runs. `programs.py` starts it as a script.

The first line on standard input is the program, as a JSON string. Each later line is a limit in seconds, a
limit in bytes of memory, and a JSON input. The answer is a line: `+` and the program's first output, which
must be text, or `-` and an error as a JSON string.
"""

import faulthandler
import json
import os
import signal
import sys
from contextlib import suppress
from functools import lru_cache

import jq

if sys.platform != "win32":
    import resource


def _limit_time(seconds: float) -> None:
    """jq cannot be interrupted, so passing the limit ends the process."""
    if sys.platform == "win32":
        faulthandler.dump_traceback_later(seconds, exit=True)
    else:
        signal.setitimer(signal.ITIMER_PROF, seconds)  # CPU time, so that a busy machine refuses nothing


@lru_cache(maxsize=1)
def _limit_memory(size_bytes: int) -> None:
    if sys.platform != "win32":
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold message text
        with suppress(ValueError, OSError):  # a lower limit is set already, or the system has none
            resource.setrlimit(resource.RLIMIT_AS, (size_bytes, resource.getrlimit(resource.RLIMIT_AS)[1]))


def main() -> None:
    os.environ.clear()  # it may hold passwords, which jq's `env` would show
    requests, answers = sys.stdin.buffer, sys.stdout.buffer
    program = jq.compile(json.loads(requests.readline()))
    answers.write(b"ready\n")
    answers.flush()
    for request in requests:
        seconds, memory_bytes, record = request.split(b" ", 2)
        _limit_time(float(seconds))
        _limit_memory(int(memory_bytes))
        try:
            answer = "+" + program.input_text(record.decode()).first()
        except StopIteration:
            answer = "-" + json.dumps("it halted")
        except ValueError as error:
            answer = "-" + json.dumps(str(error))
        answers.write(answer.encode() + b"\n")
        answers.flush()
        if sys.platform == "win32":
            faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main()
