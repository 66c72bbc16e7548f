"""The buffers that the terms of the overlapped rule need, each allocated when it is first on."""

from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt._core.state.bucket import Bucket

PORTABLE = ("velocity", "anchor", "momentum_buffer", "second_moment")
"""Those that still mean something on another graph."""
ALL = ("dual", *PORTABLE)
HISTORY = ("velocity", "momentum_buffer", "second_moment")
"""Those that are zero until the parameter has moved."""


def allocate(bucket: Bucket, now: Coefficients, has_neighbors: bool) -> None:
    if now.dual_step is not None and has_neighbors:
        bucket.buffer("dual")
    if now.inertia or now.lookahead or now.in_rounds:
        bucket.buffer("velocity")
    if now.smoothing:
        bucket.buffer("anchor", initial=bucket.read)
    if now.heavy_ball:
        bucket.buffer("momentum_buffer")
    if now.adam:
        bucket.buffer("second_moment")
