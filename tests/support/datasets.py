"""Fixtures and helpers for running the recipes on tiny data sets that the tests write."""

import signal
import struct
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torch_pdopt.recipes._training.report import read_metrics


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """A scratch working directory, no downloads, and the SIGTERM handler put back afterwards."""

    from torchvision import datasets

    def offline(self):
        raise OSError("no route to host")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    for kind in (datasets.MNIST, datasets.CIFAR10):
        monkeypatch.setattr(kind, "download", offline)
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def idx(tmp_path):
    """MNIST's files, in which each class lights two rows of its own."""
    (raw := tmp_path / "data/MNIST/raw").mkdir(parents=True)
    for prefix, count in [("train", 600), ("t10k", 100)]:
        labels = (np.arange(count) % 10).astype(np.uint8)
        images = np.random.default_rng(count).integers(0, 60, (count, 28, 28), dtype=np.uint8)
        images[np.arange(28) // 2 == labels[:, None]] = 255
        (raw / f"{prefix}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, count, 28, 28) + images.tobytes()
        )
        (raw / f"{prefix}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2i", 2049, count) + labels.tobytes()
        )
    return raw


@pytest.fixture
def folder(tmp_path):
    """Dark and light images, with the oddities of a real folder."""
    kinds = [
        ("L", "a.PNG"),
        ("RGBA", "b.png"),
        ("RGB", "c.JPG"),
        ("P", "nested/d.bmp"),
        ("CMYK", "e.jpeg"),
    ]
    for split in ("train", "test"):
        for name, shade in [("dark", 20), ("light", 230)]:
            (directory := tmp_path / "data" / split / name / "nested").mkdir(parents=True)
            for number, (mode, file) in enumerate(kinds):
                Image.new("L", (20 + 9 * number, 30), shade).convert(mode).save(
                    directory.parent / file
                )
            Image.fromarray(np.full((9, 9), shade * 256, dtype=np.uint16)).save(
                directory / "deep.png"
            )
            for stray in ("notes.txt", "._a.png", "Thumbs.db", "../.DS_Store"):
                (directory.parent / stray).write_text("stray")
        (tmp_path / "data" / split / ".ipynb_checkpoints").mkdir()
    return tmp_path / "data"


def last(recipe, flags):
    recipe.main([*flags.split(), "--metrics", "out.jsonl"])
    return read_metrics(Path("out.jsonl"))[-1]


def complaint(recipe, flags, capsys):
    with pytest.raises(SystemExit) as caught:
        recipe.main(flags.split())
    message = caught.value.code if isinstance(caught.value.code, str) else capsys.readouterr().err
    assert message.startswith("error: ")
    assert "\n" not in message.strip()
    return message
