"""`ebbtide replay` on a month of the paper's centre, beside Python's `json` merely parsing the same files.

python -m benchmarks.replay [--millions 5]
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

from benchmarks.measure import measure
from ebbtide.models import BUILT_IN
from ebbtide.models.forecast import mean_conversation_length

MODEL = "paper-sysbhp"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, default=5)
    conversations = round(parser.parse_args().millions * 1e6 / mean_conversation_length(BUILT_IN[MODEL]))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        messages, assignments = folder / "messages.jsonl", folder / "assignments.jsonl"
        measure("simulate", "--model", MODEL, "--conversations", conversations, "--seed", 1, "--out", folder)
        began = time.process_time()
        count, _ = (sum(bool(json.loads(line)) for line in it.open("rb")) for it in (messages, assignments))
        parsing = time.process_time() - began
        used = measure("replay", messages, "--assignments", assignments, "--out", folder / "out")
    print(f"Replay of {count:,} messages in {conversations:,} conversations under {MODEL}")
    print(f"  {used.seconds:.0f} s (target for 5 million: under 300), {used.cpu_seconds:.0f} s of CPU")
    print(f"  {used.cpu_seconds / parsing:.1f}× the CPU time of parsing the files with json")
    print(f"  {used.peak_bytes / 1e6:,.0f} MB at the peak (target: under 2,000)")


if __name__ == "__main__":
    main()
