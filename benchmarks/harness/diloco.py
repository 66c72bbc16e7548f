"""DiLoCo (Douillard and others, 2023), to compare with.

Each rank runs AdamW by itself. Every ``interval`` steps the ranks all-reduce how far they have
moved, in float16, and an outer SGD with Nesterov's momentum steps along that.
"""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

import torch_pdopt as pdopt


class DiLoCo(torch.optim.AdamW):
    def __init__(
        self, params: Iterable[Tensor], interval: int, outer_lr: float, outer_momentum: float
    ) -> None:
        super().__init__(params)
        self._params = self.param_groups[0]["params"]
        self._anchors = [param.detach().clone() for param in self._params]
        self._outer = torch.optim.SGD(self._anchors, outer_lr, outer_momentum, nesterov=True)
        self._interval = interval
        self._steps = 0
        self.stats = SimpleNamespace(bytes_sent=0)
        self.register_step_post_hook(DiLoCo._outer_step)

    @torch.no_grad()
    def _outer_step(self, *_: Any) -> None:
        self._steps += 1
        if self._steps % self._interval:
            return
        moves = [move.half() for move in torch._foreach_sub(self._anchors, self._params)]
        pdopt.agents.average_(moves)
        for anchor, move in zip(self._anchors, moves, strict=True):
            anchor.grad = move.float()
        self._outer.step()
        torch._foreach_copy_(self._params, self._anchors)
        size = pdopt.agents.world_size()  # Calculate what a ring all-reduce sends.
        self.stats.bytes_sent += sum(move.nbytes for move in moves) * 2 * (size - 1) // size
