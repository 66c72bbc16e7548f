"""From image files to the pixels that a viewer would show, decoded once and then cached."""

import contextlib
import functools
import hashlib
import io
import os
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from PIL import Image, ImageCms, ImageOps
from torch import Tensor
from torchvision.datasets.folder import IMG_EXTENSIONS
from tqdm import tqdm

_VERSION = 2  # of the decoding; a cache of another is not used
_UNREADABLE = (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError)
_ENDINGS = {*IMG_EXTENSIONS, ".jfif", ".gif", ".avif"}
_WORTH_A_MESSAGE = 1000
_SAMPLED_IMAGES = 256
_USUAL_TOPS = (1, 255, 65535)

Range = tuple[float, float]


def is_named_as_one(path: Path) -> bool:
    return path.suffix.lower() in _ENDINGS


def is_image(path: Path) -> bool:
    """A file with a usual ending must be an image, and any other may be."""
    if is_named_as_one(path):
        return True
    with contextlib.suppress(*_UNREADABLE), Image.open(path) as image:
        return image.format != "EPS" and bool(image.load())  # EPS would start Ghostscript
    return False


def _is_deep(image: Image.Image) -> bool:
    """``convert`` would clip 16-bit grey to white, and floats in [0, 1] to black."""
    return image.mode.startswith(("I", "F"))


def deep_range(paths: Sequence[Path]) -> Range | None:
    """The values that are black and white in 16-bit and float images, judging by a sample.

    One range serves a whole data set, since an image's level may be what tells its class.
    """
    samples = []
    for path in paths[:: -(-len(paths) // _SAMPLED_IMAGES)]:
        with contextlib.suppress(*_UNREADABLE), Image.open(path) as image:
            if _is_deep(image):
                small = image.resize((64, 64), Image.Resampling.NEAREST)
                samples.append(np.asarray(small, dtype=np.float64))
    values = np.array(samples)
    if not np.isfinite(values).any():
        return None
    low, high = np.percentile(values[np.isfinite(values)], [0.1, 99.9]).tolist()
    for top in _USUAL_TOPS:
        if low >= 0 and high <= top and (high - low > top / 2 or low == high):
            return 0, top
    return low, high


def _in_eight_bits(image: Image.Image, span: Range | None) -> Image.Image:
    values = np.nan_to_num(np.asarray(image, dtype=np.float64))
    low, high = span or (0, next((top for top in _USUAL_TOPS if values.max() <= top), 65535))
    levels = (values - low) * 255 / (high - low or 1)
    return Image.fromarray(levels.clip(0, 255).round().astype(np.uint8))


def _as_shown(image: Image.Image, span: Range | None) -> Image.Image:
    """Upright, in sRGB, and on white where it is transparent."""
    image = ImageOps.exif_transpose(image)
    profile = image.info.get("icc_profile")
    if _is_deep(image):
        image = _in_eight_bits(image, span)
    alpha = image.convert("RGBA").getchannel("A") if image.has_transparency_data else None
    if image.mode not in ("RGB", "CMYK", "L"):
        image = image.convert("RGB" if alpha is None else "RGBA").convert("RGB")
    if profile:
        with contextlib.suppress(ImageCms.PyCMSError):  # a viewer ignores a broken profile too
            profiles = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, *profiles, outputMode="RGB") or image
    image = image.convert("RGB")
    if alpha is None:
        return image
    return Image.composite(image, Image.new("RGB", image.size, "white"), alpha)


def _decode(path: Path, size: int, span: Range | None) -> bytes:
    try:
        with Image.open(path) as image:
            return ImageOps.fit(_as_shown(image, span), (size, size)).tobytes()
    except _UNREADABLE as error:
        raise ValueError(f"{path} is truncated or is not an image; replace or remove it") from error


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def _seal(pixels: bytes) -> bytes:
    return (zlib.crc32(pixels) | 1).to_bytes(4)  # never zero, which is what a gap reads as


class Pictures:
    """The images of one split, cropped to squares.

    The cache is one file, with a checksummed slot for each image. So ranks can fill it side by
    side, each with its own share, and a damaged or unwritable cache only costs time.
    """

    def __init__(
        self, directory: Path, paths: Sequence[Path], size: int, span: Range | None = None
    ) -> None:
        self._span = span
        self._directory = directory
        self._paths = paths
        self._size = size
        self._slot = 3 * size * size + 4
        self._latest: tuple[list[int], Tensor] | None = None

    def load(self, which: Tensor, show_progress: bool) -> Tensor:
        """These images as ``(N, 3, size, size)``."""
        indices = which.tolist()
        if self._latest is None or self._latest[0] != indices:  # simulated ranks share a test set
            with self._open_cache() as cache:
                pixels = {index: self._cached(cache, index) for index in indices}
                self._fill_in(pixels, cache, show_progress)
            data = bytearray().join(pixels[index] for index in indices)
            images = torch.frombuffer(data, dtype=torch.uint8).view(-1, self._size, self._size, 3)
            self._latest = indices, images.permute(0, 3, 1, 2).contiguous()
        return self._latest[1]

    def _fill_in(self, pixels: dict[int, bytes], cache: BinaryIO, show_progress: bool) -> None:
        missing = [index for index in pixels if not pixels[index]]
        if show_progress and missing:
            print(f"decoding {len(missing)} images of {self._directory}", file=sys.stderr)
        hidden = not show_progress or len(missing) < _WORTH_A_MESSAGE
        for index in tqdm(missing, unit="image", leave=False, disable=hidden or None):
            pixels[index] = _decode(self._paths[index], self._size, self._span)
            with contextlib.suppress(OSError):
                cache.seek(index * self._slot)
                cache.write(pixels[index] + _seal(pixels[index]))

    def _cached(self, cache: BinaryIO, index: int) -> bytes:
        cache.seek(index * self._slot)
        slot = cache.read(self._slot)
        return slot[:-4] if len(slot) == self._slot and slot[-4:] == _seal(slot[:-4]) else b""

    @functools.cached_property
    def _cache_name(self) -> tuple[str, str]:
        """One part for the folder and the size, and one for what the folder holds."""
        files = [
            (str(path.relative_to(self._directory)), status.st_size, status.st_mtime_ns)
            for path, status in zip(self._paths, map(os.stat, self._paths), strict=True)
        ]
        contents = _digest(f"{_VERSION} {self._span} {files}")
        return _digest(f"{self._directory.resolve()} {self._size}"), contents

    def _open_cache(self) -> BinaryIO:
        place, contents = self._cache_name
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch_pdopt")
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"{place}-{contents}.pixels"
            for outdated in set(folder.glob(f"{place}-*.pixels")) - {path}:
                outdated.unlink(missing_ok=True)
            path.touch()
            return path.open("r+b", buffering=0)
        except (OSError, RuntimeError):
            return io.BytesIO()
