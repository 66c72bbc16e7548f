"""Builds ``relay.cpp``, since Inductor does not vectorise the packing of codes on a CPU."""

import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torch_pdopt._exchange.edges import FusedQuantized

# Without contraction, the references round alike on every processor.
_FLAGS = ("-std=c++17", "-O3", "-march=native", "-ffp-contract=off", "-shared", "-fPIC")


def _build(bits: int, dtype: torch.dtype) -> ctypes.CDLL:
    compiler = os.environ.get("CXX", "c++")
    real = "double" if dtype == torch.float64 else "float"
    source = Path(__file__).with_name("relay.cpp")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "relay.so")
        command = [compiler, *_FLAGS, f"-DBITS={bits}", f"-DREAL={real}", source, "-o", library]
        try:
            subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
            return ctypes.CDLL(str(library))
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", None) or error
            raise RuntimeError(
                f"compile=True needs a C++ compiler, but {compiler} failed: {cause}. Name another "
                "in the environment variable CXX, or drop compile=True"
            ) from error


@functools.cache
def relay(bits: int, dtype: torch.dtype) -> Callable[..., None]:
    """Applies one round of ``Quantize(bits)`` and encodes the next, in one pass over memory."""
    kernel = _build(bits, dtype).relay
    kernel.argtypes = [ctypes.c_int64, *[ctypes.c_double] * 2, *[ctypes.c_void_p] * 8]
    kernel.restype = None

    def run(
        heard: FusedQuantized | None,
        told: FusedQuantized | None,
        iterate: Tensor,
        velocity: Tensor,
        dual: Tensor | None,
        pull: float,
        dual_pull: float,
    ) -> None:
        last = (None, None, None) if heard is None else (heard.own, heard.theirs, heard.reference)
        following = (None, None) if told is None else (told.own, told.reference)
        tensors = iterate, velocity, dual, *last, *following
        addresses = (None if tensor is None else tensor.data_ptr() for tensor in tensors)
        kernel(len(iterate), pull, dual_pull, *addresses)

    return run
