"""The files below a folder of the user's."""

import os
from pathlib import Path


def is_visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX"))


def files_under(folder: Path) -> list[Path]:
    """In one order on every machine, and without hidden ones. Links may form a loop."""

    def fail(error: OSError) -> None:
        raise error

    found = []
    seen = set()
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = [f for f in folders if is_visible(f) and Path(parent, f).resolve() not in seen]
        found += [Path(parent, name) for name in names if is_visible(name)]
    return sorted(found)
