"""`ebbtide replay` on the paper's centre, beside Python's `json` merely parsing the same files.

python -m benchmarks.replay [--millions 1]
"""

import argparse
import filecmp
import json
import tempfile
import time
from collections import deque
from pathlib import Path

from benchmarks.measure import measure
from ebbtide.models import BUILT_IN
from ebbtide.models.forecast import mean_conversation_length

MODEL = "paper-sysbhp"


def parsing_seconds(files: list[Path]) -> float:
    began = time.process_time()
    for file in files:
        with file.open("rb") as lines:
            deque(map(json.loads, lines), 0)
    return time.process_time() - began


def compare(label: str, files: list[Path], out: Path, *flags: str) -> Path:
    """The files are parsed before and after, since a shared machine's speed drifts. Returns the signals."""
    messages, *assignments = files
    before = parsing_seconds(files)
    used = measure("replay", messages, *(f"--assignments={it}" for it in assignments), "--out", out, *flags)
    parsing = (before + parsing_seconds(files)) / 2
    cost = (
        f"{used.cpu_seconds:.0f} s of CPU, {used.cpu_seconds / parsing:.1f}× the {parsing:.1f} s of parsing"
    )
    print(f"  {label}: {cost}, {used.peak_bytes / 1e6:,.0f} MB", flush=True)
    return out / "closures.jsonl"


def simulate(conversations: int, folder: Path) -> list[Path]:
    measure("simulate", "--model", MODEL, "--conversations", conversations, "--seed", 1, "--out", folder)
    return [folder / "messages.jsonl", folder / "assignments.jsonl"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, default=1)
    conversations = round(parser.parse_args().millions * 1e6 / mean_conversation_length(BUILT_IN[MODEL]))
    with tempfile.TemporaryDirectory() as name:
        folder, only = Path(name), ("--only", "closures")
        simulate(1000, folder / "trial")
        measure("replay", folder / "trial", "--out", folder / "compiled", *only)  # numba compiles only once
        files = simulate(conversations, folder)
        print(f"Replay of {conversations:,} conversations under {MODEL}")
        alone = compare("--only closures", files, folder / "alone", *only)
        among_all = compare("every output", files, folder / "all")
        assert filecmp.cmp(alone, among_all, shallow=False), "the signals differ"
        compare("--only closures, without the assignments", files[:1], folder / "messages", *only)


if __name__ == "__main__":
    main()
