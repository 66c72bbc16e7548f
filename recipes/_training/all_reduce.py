"""The all-reduce baselines: DDP, with or without centering, deflation and a hook."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

import torch_pdopt as pdopt

POWERSGD_RANK = 4
_POWERSGD_START = 2  # torch's hook needs two plain steps, in which DDP rebuilds its buckets
_SYNC_BUFFERS = next(  # its name depends on the version of torch
    name
    for name in ("forward_sync_buffers", "broadcast_buffers")
    if name in inspect.signature(DistributedDataParallel).parameters
)


def _center_before_steps(optimizer: torch.optim.Optimizer, centering: float) -> None:
    """Give a ``torch.optim`` optimizer the ``centering`` of the pairwise ones."""
    if not 0 <= centering < 1:
        raise ValueError(f"centering must lie in [0, 1), got {centering}")

    @torch.no_grad()
    def center(*_: Any) -> None:
        for group in optimizer.param_groups:
            decay = 0 if "betas" in group else group["weight_decay"]  # AdamW's is decoupled
            for param in group["params"]:
                if param.ndim > 1 and param[0].numel() >= 16:
                    force = param.grad.add(param, alpha=decay)
                    mean = force.mean([*range(1, param.ndim)], True)
                    param.grad.addcmul_(param.grad != 0, mean, value=-centering)

    optimizer.register_step_pre_hook(center)


def replicated(
    method: str,
    groups: list[dict[str, Any]],
    centering: float = 0.0,
    deflation: int = 0,
    **settings: Any,
) -> torch.optim.Optimizer:
    """``"SGD"`` or ``"AdamW"`` for gradients that are the same on all ranks."""
    # On a group that stays local, a pairwise optimizer is torch's, with deflation and a prox.
    if deflation or any("prox" in group for group in groups):
        local = [{**group, "consensus": False} for group in groups]
        pairwise = getattr(pdopt, f"Pairwise{method}")
        return pairwise(local, centering=centering, deflation=deflation, **settings)
    optimizer = getattr(torch.optim, method)(groups, **settings)
    if centering:
        _center_before_steps(optimizer, centering)
    return optimizer


def _powersgd_bytes(param: Tensor) -> int:
    """The two factors; or the tensor itself, unless they are less than half its size."""
    rows, columns = len(param), param[0].numel()
    factors = (rows + columns) * min(rows, columns, POWERSGD_RANK)
    return param.element_size() * (factors if 2 * factors < param.numel() else param.numel())


_REDUCED_BYTES: dict[str, Callable[[Tensor], int]] = {
    "ddp": lambda param: param.nbytes,
    "fp16": lambda param: 2 * param.numel(),
    "powersgd": _powersgd_bytes,
}


def reduce_with_hook(state: pdopt.ddp.QuantizedState, params: list[Tensor]) -> None:
    """Simulated ranks have no DDP, so hand the hook all their gradients as one bucket."""
    gradients = [param.grad for param in params]
    bucket: Any = SimpleNamespace(
        parameters=lambda: params,
        gradients=lambda: gradients,
        buffer=lambda: gradients[0],
        is_last=lambda: True,
    )
    pdopt.ddp.quantized_hook(state, bucket)


class AllReduce:
    """Averages the gradients, and answers what the loop asks of a decentralised optimizer.

    Args:
        hook: ``"ddp"`` for none, or ``"fp16"``, ``"powersgd"`` or the state of ours.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        hook: str | pdopt.ddp.QuantizedState,
        simulated: bool,
    ) -> None:
        params: list[Tensor] = list(model.parameters())
        self.forward = model
        world_size = pdopt.agents.world_size()
        self.quantized = None if isinstance(hook, str) else hook
        self.stats: Any = self.quantized or SimpleNamespace(bytes_sent=0)
        if isinstance(hook, str):  # Calculate what a ring all-reduce sends from each rank.
            reduced = sum(map(_REDUCED_BYTES[hook], params))

            def count(*_: Any) -> None:
                self.stats.bytes_sent += reduced * 2 * (world_size - 1) // world_size

            optimizer.register_step_post_hook(count)
        if world_size > 1 and simulated:
            self._average_after_backward(params)
        elif world_size > 1:
            self.forward = self._wrap(model, hook)

    def _average_after_backward(self, params: list[Tensor]) -> None:
        arrivals = itertools.count(1)

        def average_when_complete(_: Tensor) -> None:
            if next(arrivals) % len(params):
                return
            if self.quantized is not None:
                reduce_with_hook(self.quantized, params)
            else:
                pdopt.agents.average_([param.grad for param in params if param.grad is not None])

        for param in params:
            param.register_post_accumulate_grad_hook(average_when_complete)

    def _wrap(self, model: nn.Module, hook: str | pdopt.ddp.QuantizedState) -> nn.Module:
        # Each rank keeps its own BatchNorm statistics, as with the other methods. The PowerSGD
        # hook crashes on gloo when there are several buckets.
        options: dict[str, Any] = {
            _SYNC_BUFFERS: False,
            "bucket_cap_mb": 1000 if hook == "powersgd" else None,
        }
        wrapper = DistributedDataParallel(model, **options)
        if hook == "powersgd":
            state = powerSGD_hook.PowerSGDState(None, POWERSGD_RANK, _POWERSGD_START)
            wrapper.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
        elif hook == "fp16":
            wrapper.register_comm_hook(None, default_hooks.fp16_compress_hook)
        elif self.quantized is not None:
            wrapper.register_comm_hook(self.quantized, pdopt.ddp.quantized_hook)
        return wrapper

    @contextlib.contextmanager
    def averaged(self, model: nn.Module) -> Iterator[None]:
        pdopt.agents.average_([b for b in model.buffers() if b.is_floating_point()])
        yield

    def consensus_error(self) -> float:
        return 0.0  # all-reduce keeps the weights identical

    def eval(self) -> None:
        """There is no look-ahead point to swap, and nothing in flight."""

    train = close = synchronize = eval
