"""Runs an `ebbtide` command and says what it cost."""

import json
import subprocess
import sys
from collections.abc import Sequence
from typing import NamedTuple

# A child's peak memory counts its parent's at the fork, so a small process stands between.
_GO_BETWEEN = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([time.perf_counter() - began, used.ru_utime + used.ru_stime, peak]))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int


def measure(*arguments: object, ebbtide: Sequence[str] = (sys.executable, "-m", "ebbtide.cli")) -> Cost:
    command = [sys.executable, "-c", _GO_BETWEEN, *ebbtide, *map(str, arguments)]
    return Cost(*json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
