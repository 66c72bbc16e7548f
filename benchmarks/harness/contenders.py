"""The ways to train that the network benchmark compares."""

import argparse
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel
from torch_pdopt.recipes._training import optimizers
from torch_pdopt.recipes._training.all_reduce import replicated
from torch_pdopt.recipes._training.resolve import resolve

import torch_pdopt as pdopt
from harness.accuracy_rows import TABLES
from harness.timing_rows import BESIDE_ACCURACY
from torch_pdopt.compress import Quantize, TopK
from torch_pdopt.recipes import cifar

SETTINGS: dict[str, Any] = {"lr": 0.05, "momentum": 0.9}


@dataclass
class Trainer:
    module: nn.Module
    optimizer: torch.optim.Optimizer | None  # Decent-DP steps inside backward()
    lead_in: int = 0
    """Steps to take before the clock starts, so that a delay's rounds are in flight."""

    def step(self, inputs: Tensor, targets: Tensor) -> None:
        nn.functional.cross_entropy(
            self.module(inputs).flatten(0, -2), targets.flatten()
        ).backward()
        if self.optimizer is not None:
            self.optimizer.step()
            self.optimizer.zero_grad()

    def drain(self) -> None:
        """Wait for the exchange in flight, so that it is timed too."""
        if isinstance(self.optimizer, pdopt.GraphOptimizer):
            self.optimizer.synchronize()
        for exchange in filter(None, getattr(self.module, "_comm_ops", ())):  # Decent-DP's
            exchange.wait()


def _sgd(params: Any) -> torch.optim.Optimizer:
    return torch.optim.SGD(params, fused=True, **SETTINGS)


def _ddp(model: nn.Module, hook: str = "", centering: float = 0.0) -> Trainer:
    # The PowerSGD hook crashes on gloo when there are several buckets.
    module = DistributedDataParallel(model, bucket_cap_mb=1000 if hook == "powersgd" else None)
    if hook == "fp16":
        module.register_comm_hook(None, default_hooks.fp16_compress_hook)
    if hook == "quantized":
        module.register_comm_hook(pdopt.ddp.QuantizedState(), pdopt.ddp.quantized_hook)
    if hook == "powersgd":
        state = powerSGD_hook.PowerSGDState(
            None, matrix_approximation_rank=4, start_powerSGD_iter=2
        )
        module.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    groups = [{"params": model.parameters()}]
    return Trainer(module, replicated("SGD", groups, centering, fused=True, **SETTINGS))


def _decent_dp(model: nn.Module) -> Trainer:
    from decent_dp.ddp import DecentralizedDataParallel

    return Trainer(DecentralizedDataParallel(model, _sgd, topology="ring"), None)


def _ours(method: Any, model: nn.Module, **options: Any) -> Trainer:
    return Trainer(
        model, method(model.parameters(), **SETTINGS, **options), options.get("delay", 0)
    )


def recipe_arguments(table: str, row: str) -> argparse.Namespace:
    """What the recipe makes of that row's flags, for real ranks."""
    flags = f"{TABLES[table].common} {TABLES[table].rows[row]}"
    args = resolve(cifar.parse(flags.split()))
    args.simulate = None
    return args


def _row_of_cifar_table(table: str, row: str, model: nn.Module) -> Trainer:
    args = recipe_arguments(table, row)
    forward, optimizer, _ = optimizers.build(args, model)
    optimizers.set_rate(args, optimizer, args.lr / 10)  # The timed batches are noise.
    return Trainer(forward, optimizer, args.delay or 0)  # type: ignore[arg-type]


_pairwise = partial(_ours, pdopt.PairwiseSGD)
_one_peer = partial(_ours, pdopt.SPPDM, one_peer=True)
_in_rounds = partial(_ours, pdopt.SPPDM, rounds="auto", compressor=Quantize(4))
CONTENDERS: dict[str, Callable[[nn.Module], Trainer]] = {
    "no communication": lambda model: Trainer(model, _sgd(model.parameters())),
    "DDP": _ddp,
    "DDP, fp16 hook": partial(_ddp, hook="fp16"),
    "DDP, PowerSGD rank 4": partial(_ddp, hook="powersgd"),
    "DDP, quantized hook": partial(_ddp, hook="quantized"),
    **({"Decent-DP": _decent_dp} if importlib.util.find_spec("decent_dp") else {}),
    "DDP, centering": partial(_ddp, centering=0.95),
    "DDP, PowerSGD rank 4, centering": partial(_ddp, hook="powersgd", centering=0.95),
    "PairwiseSGD": _pairwise,
    "PairwiseSGD, in backward": partial(_pairwise, step_in_backward=True),
    "PairwiseSGD, in backward, compiled": partial(_pairwise, step_in_backward=True, compile=True),
    "PairwiseSGD, compiled": partial(_pairwise, compile=True),
    "PairwiseSGD, 3 bits": partial(_pairwise, compressor=Quantize(3)),
    "PairwiseSGD, 3 bits, compiled": partial(_pairwise, compressor=Quantize(3), compile=True),
    "PairwiseSGD, interval 4": partial(_pairwise, interval=4),
    "PairwiseSGD, interval 8": partial(_pairwise, interval=8),
    "PairwiseSGD, interval 8, delay 1": partial(_pairwise, interval=8, delay=1),
    "PairwiseSGD, interval 8, delay 2": partial(_pairwise, interval=8, delay=2),
    "PairwiseSGD, all": partial(_pairwise, topology="all"),
    "PairwiseSGD, all, interval 2": partial(_pairwise, topology="all", interval=2),
    "PairwiseSGD, uncompressed": partial(_pairwise, compressor=None),
    "SPPDM, rounds": _in_rounds,
    "SPPDM, rounds, compiled": partial(_in_rounds, compile=True),
    "SPPDM": partial(_ours, pdopt.SPPDM),
    "SPPDM, stepping first": partial(_ours, pdopt.SPPDM, overlap=False),
    "SPPDM, one peer": _one_peer,
    "SPPDM, one peer, compiled": partial(_one_peer, compile=True),
    "SPPDM, one peer, 4 bits": partial(_one_peer, compressor=Quantize(4)),
    "SPPDM, one peer, 4 bits, compiled": partial(_one_peer, compressor=Quantize(4), compile=True),
    "CompressedPD, one peer, top 10 %": partial(
        _ours, pdopt.CompressedPD, one_peer=True, compressor=TopK(0.1)
    ),
}
TABLE_ROWS = {
    name: {row: partial(_row_of_cifar_table, name, row) for row in TABLES[name].rows}
    for name in BESIDE_ACCURACY
}
USUAL = [
    "no communication",
    "DDP",
    "DDP, fp16 hook",
    "DDP, PowerSGD rank 4",
    "DDP, quantized hook",
    *{"Decent-DP"} & CONTENDERS.keys(),
    "SPPDM, rounds",
    "SPPDM, rounds, compiled",
    "PairwiseSGD",
    "PairwiseSGD, compiled",
    "PairwiseSGD, interval 4",
    "PairwiseSGD, all",
    "PairwiseSGD, interval 8, delay 1",
    "SPPDM, one peer, 4 bits",
]
RIVALS = ["DDP", "DDP, PowerSGD rank 4", "PairwiseSGD", "PairwiseSGD, all"]
DEEP = [
    "no communication",
    *RIVALS[1:2],
    "PairwiseSGD",
    "PairwiseSGD, in backward",
]
RACERS = [
    *RIVALS,
    "DDP, PowerSGD rank 4, centering",
    "PairwiseSGD, interval 4",
    "PairwiseSGD, interval 8",
]
