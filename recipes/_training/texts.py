"""Text files and folders, read as people have them."""

import functools
import json
import math
import re
import sysconfig
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import charset_normalizer
from torch_pdopt.recipes._training.walk import files_under

_LIBRARY = ("asyncio", "email", "http", "logging", "multiprocessing", "pydoc_data", "urllib", "xml")
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f\ufffd]")
_NAMES_SHOWN = 3


@dataclass
class Source:
    """A file or a folder that the user named. ``remarks`` lists files by what was odd in them."""

    path: Path
    texts: list[str] = field(default_factory=list)
    remarks: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))

    def summary(self) -> str:
        parts = [f"{self.path}: {len(self.texts)} texts, {sum(map(len, self.texts)):,} characters"]
        for remark, paths in self.remarks.items():
            names = [path.name for path in paths[:_NAMES_SHOWN]]
            more = f" and {len(paths) - len(names)} more" if len(paths) > len(names) else ""
            parts.append(f"{remark}: {', '.join(names)}{more}")
        return "; ".join(parts)


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))


def decode(data: bytes) -> tuple[str, str]:
    """The text, or ``""`` if there is none; and what the user should know about it."""
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # Its ranking takes UTF-8 with many symbols for something else. UTF-16 shows by its zeros.
    plain = (each for each in matches if each.encoding == "utf_8" and 0 not in data)
    match = next(plain, None) or matches.best()
    text = str(match).rstrip("\0\x1a").replace("\ufeff", "")  # Joined files have marks inside.
    if match is None or len(_CONTROLS.findall(text)) > len(text) / 50:
        return "", "skipped, not text"
    if not text.strip():
        return "", "skipped, empty"
    return _normalised(text), "" if match.encoding.startswith(
        "utf"
    ) else "not UTF-8, read as Latin-1"


def _records(file: Path, lines: str, name: str) -> tuple[list[str], str]:
    """The field ``name`` of each record of a JSON Lines file, and a remark."""
    values = []
    for number, line in enumerate(lines.split("\n"), start=1):
        try:
            records = [json.loads(line)] if line.strip() else []
        except ValueError as error:
            raise ValueError(f"--data: line {number} of {file} is not JSON ({error})") from None
        values += [each.get(name) if isinstance(each, dict) else each for each in records]
    found = [_normalised(value) for value in values if isinstance(value, str)]
    remark = f"records skipped that have no text as their --text-field {name}"
    return list(filter(None, found)), remark if len(found) < len(values) else ""


def read(path: Path, text_field: str = "text", ending: str = "") -> Source:
    if not path.exists():
        raise ValueError(f"--data: {path} does not exist")
    source = Source(path)
    files = [f for f in files_under(path) if f.name.endswith(ending)] if path.is_dir() else [path]
    for file in files:
        text, remark = decode(file.read_bytes()) if file.is_file() else ("", "skipped, not a file")
        found = [text] if text else []
        if text and file.suffix.lower() in (".jsonl", ".ndjson"):
            found, remark = _records(file, text, text_field)
        elif text and file.suffix.lower() == ".json":
            remark = "JSON learnt as it stands, since only .jsonl is read as records"
        source.texts += found
        if remark:
            source.remarks[remark].append(file)
    if not source.texts:
        raise ValueError(f"--data: there is no text in {source.summary()}")
    return source


@functools.cache  # simulated ranks share it
def python_library() -> list[Source]:
    """Eight packages that every Python installation has, in 2.8 MB. One is prose."""
    return [read(Path(sysconfig.get_path("stdlib"), name), ending=".py") for name in _LIBRARY]
