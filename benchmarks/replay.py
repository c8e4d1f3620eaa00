"""`ebbtide replay` under a tuned model, beside the last release in the same run.

python -m benchmarks.replay [--conversations 10000] [--rounds 3]

The log has assignments. It is also replayed without them, as many exports are.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from benchmarks.measure import measure
from tests.chaos.release import COMMITS, installed_release
from tests.support import EBBTIDE


def compare(label: str, release: str, rounds: int, *arguments: object) -> None:
    """The two take turns, since a shared machine's speed drifts."""
    costs = [
        [measure("replay", *arguments, ebbtide=it).cpu_seconds for it in (EBBTIDE, [release])]
        for _ in range(rounds)
    ]
    ratios = sorted(new / old for new, old in costs)
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
    print(f"  {label}: {costs[-1][0]:.0f} s of CPU, {statistics.median(ratios):.2f}× ({spread})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conversations", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--old", help=f"the `ebbtide` to compare with; by default commit {COMMITS[-1]}")
    args = parser.parse_args()
    release = args.old or installed_release(COMMITS[-1])
    with tempfile.TemporaryDirectory() as name:
        trial, log, model, only = (
            Path(name, "trial"),
            Path(name, "log"),
            Path(name, "model.json"),
            "--only=closures",
        )
        measure("simulate", "--conversations", 1500, "--seed", 2, "--out", trial)
        measure("simulate", "--conversations", args.conversations, "--seed", 1, "--out", log)
        measure("tune", trial, "--natural-ends", "--out", model)
        flags = "--model", model, "--out", Path(name, "out")
        for ebbtide in (EBBTIDE, [release]):  # numba compiles only once
            measure("replay", trial, *flags, ebbtide=ebbtide)
        print(f"Replay of {args.conversations:,} conversations under a tuned model, against the last release")
        compare("every output", release, args.rounds, log, *flags)
        compare(only, release, args.rounds, log, only, *flags)
        compare(
            f"{only}, without the assignments", release, args.rounds, log / "messages.jsonl", only, *flags
        )


if __name__ == "__main__":
    main()
