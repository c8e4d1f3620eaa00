"""`ebbtide report` on a million messages, beside the last release in the same run.

python -m benchmarks.report [--messages 1000000]
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.measure import measure
from tests.chaos.release import COMMITS, installed_release
from tests.support import EBBTIDE

MESSAGES_A_CONVERSATION = 11.35


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=1_000_000)
    parser.add_argument("--old", help=f"the `ebbtide` to compare with; by default commit {COMMITS[-1]}")
    args = parser.parse_args()
    versions = EBBTIDE, [args.old or installed_release(COMMITS[-1])]
    with tempfile.TemporaryDirectory() as name:
        trial, log, page = (Path(name, it) for it in ("trial", "log", "report.html"))
        measure("simulate", "--conversations", 1500, "--seed", 2, "--out", trial)
        count = round(args.messages / MESSAGES_A_CONVERSATION)
        measure("simulate", "--conversations", count, "--seed", 1, "--out", log)
        for ebbtide in versions:  # numba compiles only once
            measure("report", trial, "--out", page, ebbtide=ebbtide)
        new, old = (measure("report", log, "--out", page, ebbtide=it) for it in versions)
        with (log / "messages.jsonl").open("rb") as lines:
            print(f"The report on {sum(1 for _ in lines):,} messages, against the last release")
    print(f"  {new.seconds:.0f} s, {new.seconds / old.seconds:.2f}×")
    print(f"  {new.cpu_seconds:.0f} s of CPU, {new.cpu_seconds / old.cpu_seconds:.2f}×")
    print(f"  {new.peak_bytes / 1e9:.2f} GB, {new.peak_bytes / old.peak_bytes:.2f}×")


if __name__ == "__main__":
    main()
