"""Tells a run that has exploded from one whose loss only spiked."""

import argparse
import math

import torch
from torch import Tensor, nn
from torch_pdopt.recipes._training import optimizers

STEPS_BETWEEN_CHECKS = 50
"""A run has exploded once two checks in a row have failed."""
_LIMIT = 20  # Times the loss of a blind guess.


class Exploded(Exception):
    """All ranks have found that the run will not recover."""


@torch.no_grad()
def excess(model: nn.Module, inputs: Tensor, targets: Tensor) -> float:
    """The loss on this batch, in units of a blind guess's. The model is left as it was.

    It stays in training mode, since BatchNorm's early statistics alone can give a huge loss.
    """
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    with torch.random.fork_rng([inputs.device] if inputs.is_cuda else []):
        scores = torch.func.functional_call(model, buffers, (inputs,)).flatten(0, -2)
    loss = nn.functional.cross_entropy(scores.float(), targets.flatten())
    return float(loss.nan_to_num(math.inf, math.inf)) / math.log(scores.shape[1])


def is_sound(excess: float) -> bool:
    return excess < _LIMIT


def explained(args: argparse.Namespace, step: int, cause: str) -> FloatingPointError:
    flags = ["--lr"]
    if optimizers.has_dual(args.optimizer):
        flags.append("--dual")
    if args.mixing is not None and args.mixing > 1:
        flags.append("--mixing")
    remedy = f"lower {' or '.join(flags)}"
    if args.optimizer in optimizers.FROM_VALUES:
        remedy += ", or raise --samples"
    if args.checkpoint_dir:
        remedy += f". The last sound checkpoint stays in {args.checkpoint_dir}"
    return FloatingPointError(f"the run has exploded at step {step}: {cause}; {remedy}")
