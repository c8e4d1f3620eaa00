"""How many finished chats does the `wait` cue turn from a `close` into a reminder?

    python -m benchmarks.promises [FILE ...]

With no files it takes those with text in ../shared/data. Each chat is judged after its last message.
"""

import argparse
from pathlib import Path

from benchmarks.closure import DATA
from ebbtide.engine.closure.rule import Rule
from ebbtide.offline.files import read_log
from ebbtide.offline.history import history_of
from ebbtide.offline.tuning.silences import silences_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=sorted(DATA.glob("*_text.csv.gz")))
    print("| Data | Chats | Closed with the cue off | Of those, reminded with it on |\n|---|--:|--:|--:|")
    for path in parser.parse_args().files:
        silences = silences_of(history_of(read_log(path)))
        lasts = silences.conversations.starts[1:] - 1
        off, on = (int((~silences.reminds(Rule(remind_on_wait=it))[lasts]).sum()) for it in (False, True))
        turned = f"{off - on:,} ({(off - on) / max(off, 1):.1%})"
        print(f"| `{path.name.partition('.')[0]}` | {len(lasts):,} | {off:,} | {turned} |")


if __name__ == "__main__":
    main()
