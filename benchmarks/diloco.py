"""The language recipe with DiLoCo (Douillard and others, 2023), as ``--optimizer diloco``.

Each rank runs AdamW by itself. Every ``--interval`` steps the ranks all-reduce how far they have
moved, and an outer SGD with Nesterov's momentum steps along that; ``--dual`` is its rate.
"""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from torch import nn
from torch_pdopt.recipes import language
from torch_pdopt.recipes._training import optimizers

import torch_pdopt as pdopt


class DiLoCo(torch.optim.AdamW):
    def __init__(
        self,
        params: Any,
        lr: float,
        betas: tuple[float, float],
        weight_decay: float,
        interval: int = 100,
        dual: float = 0.7,
        **_: Any,
    ) -> None:
        super().__init__(params, lr, betas, weight_decay=weight_decay)
        self._params = [param for group in self.param_groups for param in group["params"]]
        self._anchors = [param.detach().clone() for param in self._params]
        self._outer = torch.optim.SGD(self._anchors, dual, momentum=0.9, nesterov=True)
        self._interval, self._steps, self.stats = interval, 0, SimpleNamespace(bytes_sent=0)
        self.register_step_post_hook(DiLoCo._outer_step)

    @torch.no_grad()
    def _outer_step(self, *_: Any) -> None:
        self._steps += 1
        if self._steps % self._interval:
            return
        moves = torch._foreach_sub(self._anchors, self._params)
        pdopt.agents.average_(moves)
        for anchor, move in zip(self._anchors, moves, strict=True):
            anchor.grad = move
        self._outer.step()
        torch._foreach_copy_(self._params, self._anchors)
        size = pdopt.agents.world_size()  # calculated, as for a ring all-reduce
        self.stats.bytes_sent += sum(move.nbytes for move in moves) * 2 * (size - 1) // size

    @contextlib.contextmanager
    def averaged(self, model: nn.Module) -> Iterator[None]:
        if self._steps % self._interval:
            raise ValueError("DiLoCo has one model only after an outer step; adjust --eval-every")
        yield

    def consensus_error(self) -> float:
        return 0.0

    def eval(self) -> None:
        """There is no look-ahead point to swap, and nothing in flight."""

    train = close = synchronize = eval


def main(argv: Sequence[str]) -> None:
    with (
        patch.dict(optimizers._DECENTRALISED, diloco=DiLoCo),
        patch.object(optimizers, "NAMES", ["diloco"]),
    ):
        language.main([*argv, "--optimizer", "diloco"])


if __name__ == "__main__":
    main(sys.argv[1:])
