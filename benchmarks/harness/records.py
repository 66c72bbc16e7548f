"""``records.jsonl``: the command, seed and result of each run behind a table in the manual."""

import json
from pathlib import Path
from typing import Any

PATH = Path(__file__).parents[1] / "records.jsonl"
Result = dict[str, Any]


def read(path: Path = PATH) -> dict[str, Result]:
    """Each command's result. If a command was run twice, the later run counts."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {record["command"]: record["result"] for record in map(json.loads, lines)}


def append(command: str, seed: int, result: Result, path: Path = PATH) -> None:
    with path.open("a") as file:
        file.write(json.dumps({"command": command, "seed": seed, "result": result}) + "\n")
