"""The output that the NESTT and ZONE theorems are about."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_pdopt._core.base.optimizer import DecentralizedOptimizer


class RandomIterate:
    """Keeps the iterate of one step, drawn uniformly from all those taken since it was built.

    The papers bound the expected gap there, not at the last iterate. Step ``t`` replaces the kept
    copy with probability ``1/t``, so the length of the run need not be known. With the same
    ``seed``, every rank keeps the same step.

    Attributes:
        step: which one is kept, from 1; 0 before the first.

    Example::

        output = RandomIterate(optimizer)
        ...  # train
        output.apply()
    """

    def __init__(self, optimizer: DecentralizedOptimizer, seed: int = 0) -> None:
        self._optimizer = optimizer
        self._seed = int(seed) % 2**64
        self._values: list[Tensor] = []
        self._steps = self.step = 0
        optimizer.register_step_post_hook(self._draw)

    def _params(self) -> list[Tensor]:
        return [param for group in self._optimizer.param_groups for param in group["params"]]

    def _draw(self, *_: Any) -> None:
        self._steps += 1
        # The third number keeps these draws apart from a star's choice of rank.
        if np.random.default_rng((self._seed, self._steps, 1)).random() * self._steps < 1:
            self._optimizer.eval()
            self._values = [param.detach().clone() for param in self._params()]
            self._optimizer.train()
            self.step = self._steps

    @torch.no_grad()
    def apply(self) -> None:
        """End training: close the optimizer, and put the kept iterate in the parameters."""
        if not self.step:
            raise RuntimeError("no step has been taken, so there is no iterate to draw")
        self._optimizer.close()
        # Groups that were added after the kept step stay as they are.
        for param, value in zip(self._params(), self._values, strict=False):
            param.copy_(value)

    def state_dict(self) -> dict[str, Any]:
        """What to save beside a checkpoint, for the draw to cover the whole run."""
        return {"format": 1, "steps": self._steps, "step": self.step, "values": self._values}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._steps = state["steps"]
        self.step = state["step"]
        self._values = state["values"]
