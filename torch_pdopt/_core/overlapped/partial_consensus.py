"""The edge variables of the constraint ``x_i − x_j = z_e``, ``|z_e|² <= tolerance``."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_pdopt._core.overlapped.rules import Pull
from torch_pdopt._core.state.bucket import Bucket


class PartialConsensus:
    """Both ends keep an edge's slack ``z_e`` and multiplier ``λ_e``, as exact negatives."""

    def __init__(self, tolerance: float, neighbors: Sequence[int]) -> None:
        self._radius = tolerance**0.5
        self._neighbors = neighbors

    def allocate(self, buckets: list[Bucket]) -> None:
        self._residuals = {(b, peer): b.new_buffer() for b in buckets for peer in self._neighbors}
        self._zeros = {b: b.iterate.new_zeros(()).expand(b.numel) for b in buckets}
        for bucket, peer in self._residuals:
            bucket.replica_buffer(f"slack_{peer}")
            bucket.replica_buffer(f"multiplier_{peer}")

    def step(
        self,
        edges: dict[Bucket, list[Pull]],
        leaks: list[float],
        dual_pull: Callable[[int, int], float | Tensor],
    ) -> dict[Bucket, list[Pull]]:
        """Update the edge variables, and return edges whose difference is ``x_i − x_j − z_e``."""
        for bucket, peer in self._residuals:
            bucket.buffers[f"multiplier_{peer}"].mul_(1 - leaks[bucket.group])
        shifted: dict[Bucket, list[Pull]] = {bucket: [] for bucket in edges}
        moved: dict[int, list[Tensor]] = {}
        for bucket in edges:
            for edge in edges[bucket]:
                slack = bucket.buffers[f"slack_{edge.peer}"]
                multiplier = bucket.buffers[f"multiplier_{edge.peer}"]
                residual = self._residuals[bucket, edge.peer]
                torch.sub(edge.own, edge.theirs, out=residual).sub_(slack)
                ascent, pull = (
                    torch.as_tensor(
                        value, dtype=bucket.dtype, device=getattr(value, "device", "cpu")
                    )
                    for value in (edge.dual_step / edge.weight, dual_pull(bucket.group, edge.peer))
                )
                multiplier.addcmul_(residual, ascent)
                slack.add_(residual, alpha=1 / 3).addcmul_(multiplier, pull, value=1 / 3)
                moved.setdefault(edge.peer, []).append(slack)
                shifted[bucket].append(edge._replace(own=residual, theirs=self._zeros[bucket]))
        for slacks in moved.values():
            norm = torch.nn.utils.get_total_norm(slacks)
            for slack in slacks:
                slack.mul_(
                    torch.where(norm > self._radius, self._radius / norm, 1).to(slack.device)
                )
        return shifted
