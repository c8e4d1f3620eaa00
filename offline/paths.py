"""From the names that a user gives to the files that they stand for."""

import glob
import os
from pathlib import Path


def listed(given: object) -> list[object]:
    if isinstance(given, list | tuple):
        return list(given)
    return [] if given is None else [given]


def paths_in(*given: object) -> list[Path]:
    """The files and folders that are named. Tables have none."""
    names = (it for each in given for it in listed(each) if isinstance(it, str | os.PathLike))
    return [path for name in names for path in _matches(Path(name))]


def _matches(path: Path) -> list[Path]:
    """A name that exists is no pattern, whatever brackets it has."""
    found = [] if path.exists() else sorted(glob.glob(str(path.expanduser()), recursive=True))
    return list(map(Path, found)) or [path]


def title_of(given: object) -> str | None:
    """What a page calls the files."""
    names = [path.absolute().name for path in paths_in(given)]
    return f"{names[0]} and {len(names) - 1:,} more" if len(names) > 2 else " and ".join(names) or None
