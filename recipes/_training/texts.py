"""Text files and folders, read as people have them."""

import codecs
import functools
import os
import re
import sysconfig
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

_LIBRARY = ("asyncio", "email", "http", "logging", "multiprocessing", "pydoc_data", "urllib", "xml")
_MARKS = {  # UTF-32's begins with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f\ufffd]")
_STRAY_BYTES = re.compile(r"[\udc80-\udcff]")
_NAMES_SHOWN = 3


@dataclass
class Source:
    """A file or a folder that the user named. ``remarks`` lists files by what was odd in them."""

    path: Path
    texts: list[str] = field(default_factory=list)
    remarks: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))

    def summary(self) -> str:
        parts = [f"{self.path}: {len(self.texts)} files, {sum(map(len, self.texts)):,} characters"]
        for remark, paths in self.remarks.items():
            names = [path.name for path in paths[:_NAMES_SHOWN]]
            more = f" and {len(paths) - len(names)} more" if len(paths) > len(names) else ""
            parts.append(f"{remark}: {', '.join(names)}{more}")
        return "; ".join(parts)


def _encoding_of(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of its spaces, line ends and Latin letters.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > max(10 * min(even, odd), len(data) / 50):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _as_latin_1(match: re.Match[str]) -> str:
    byte = bytes([ord(match[0]) - 0xDC00])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def decode(data: bytes) -> tuple[str, str]:
    """The text, or ``""`` if there is none; and what the user should know about it."""
    encoding = _encoding_of(data)
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")  # joined files have marks in the middle
    if len(_CONTROLS.findall(text)) > len(text) / 50:
        return "", "skipped, not text"
    if not text.strip():
        return "", "skipped, empty"
    text, strays = _STRAY_BYTES.subn(_as_latin_1, text)
    text = unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))
    return text, "not UTF-8, read as Latin-1" if strays else ""


def _files_in(folder: Path) -> list[Path]:
    """In one order on every machine, without hidden files and folders."""

    def fail(error: OSError) -> None:
        raise error

    found = []
    seen = set()
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = [f for f in folders if f[0] != "." and Path(parent, f).resolve() not in seen]
        found += [Path(parent, name) for name in names if name[0] != "."]
    return sorted(found)


def read(path: Path, ending: str = "") -> Source:
    if not path.exists():
        raise ValueError(f"--data: {path} does not exist")
    source = Source(path)
    for file in (
        [f for f in _files_in(path) if f.name.endswith(ending)] if path.is_dir() else [path]
    ):
        text, remark = decode(file.read_bytes()) if file.is_file() else ("", "skipped, not a file")
        if text:
            source.texts.append(text)
        if remark:
            source.remarks[remark].append(file)
    if not source.texts:
        raise ValueError(f"--data: there is no text in {source.summary()}")
    return source


@functools.cache  # simulated ranks share it
def python_library() -> list[Source]:
    """Eight packages that every Python installation has, in 2.8 MB. One is prose."""
    return [read(Path(sysconfig.get_path("stdlib"), name), ".py") for name in _LIBRARY]
