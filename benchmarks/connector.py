"""The connector's calls to a stand-in for each platform that has 5,000 open chats.

python -m benchmarks.connector [--chats 5000]
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.rig import peak_megabytes
from tests.connectors.centre import Centre
from tests.connectors.conftest import STAND_INS
from tests.support import wait_for

_ROUNDS, _CHANGED = 10, 20
_SETTINGS = {"sync_seconds": 1, "rule": {"timeout_seconds": 86_400}}


def measure(centre: Centre, count: int) -> str:
    platform, calls = centre.platform, centre.gate.calls

    def rounds() -> list[int]:
        """Where each began: a round first reads the agents."""
        return [
            at for at, it in enumerate(calls) if it.path.endswith(("/project_users", "/agents", "/admins"))
        ]

    def mean_calls(count: int) -> float:
        """In the next rounds."""
        begun = len(rounds())
        wait_for(lambda: len(rounds()) > begun + count)
        return (rounds()[begun + count] - rounds()[begun]) / count

    platform.ago = 3600
    chats = centre.waiting(count)[::-1]
    platform.ago, began = 0, time.monotonic()
    ebbtide = centre.configure(**_SETTINGS).ebbtide
    ebbtide.launch_run()
    wait_for(lambda: ebbtide.request("/ready")[0] == 200, "the first round", 1800)
    first, seconds = rounds()[1] if len(rounds()) > 1 else len(calls), time.monotonic() - began
    assert ebbtide.metric("ebbtide_open_conversations") == count
    mean_calls(2)  # the first sweep is repeated
    quiet, start = mean_calls(_ROUNDS), len(calls)
    changed = set(centre.answer(*chats[:_CHANGED]))
    mean_calls(3)
    busy = sum(not changed.isdisjoint(it.path.partition("?")[0].split("/")[-2:]) for it in calls[start:])
    megabytes, start = peak_megabytes(ebbtide.processes[0].pid), len(calls)
    centre.start(**_SETTINGS)
    again = len(calls) - start
    return (
        f"a quiet round {quiet:.1f} calls; a changed chat {busy / _CHANGED:.1f} more; a restart {again}; "
        f"the first start {first:,} in {seconds:.0f} s and {megabytes:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chats", type=int, default=5000)
    count = parser.parse_args().chats
    for name, stand_in in STAND_INS.items():
        with (
            stand_in() as platform,
            tempfile.TemporaryDirectory() as folder,
            Centre(platform, Path(folder)) as centre,
        ):
            print(f"{name}, {count:,} open: {measure(centre, count)}", flush=True)
            centre.ebbtide.kill()


if __name__ == "__main__":
    main()
