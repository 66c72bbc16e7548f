"""``ddp.quantized_hook`` against plain DDP, over DDP's own options and their pairs."""

import contextlib
import itertools

import pytest
import torch
from support.launch import processes
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from torch_pdopt.ddp import QuantizedState, quantized_hook

RANKS, STEPS, WIDTH = 3, 3, 64
UNUSED = {"find_unused_parameters": True}
OF_THE_WRAPPER = {
    "static graph": {"static_graph": True},
    "unused": UNUSED,
    "skipped buckets": {**UNUSED, "skip_all_reduce_unused_params": True},
    "views": {"gradient_as_bucket_view": True},
    "one bucket": {"bucket_cap_mb": 25},
}
OF_THE_LOOP = ["no_sync", "checkpoint", "reentrant", "join", "mixed dtypes", "complex"]
BEYOND_PLAIN_DDP = [
    {"static graph", "unused"},  # Its unused layer changes from step to step.
    {"static graph", "no_sync"},
    {"reentrant", "unused"},
    {"reentrant", "skipped buckets"},
    {"join", "skipped buckets"},
    {"unused", "skipped buckets"},
]
NAMES = [*OF_THE_WRAPPER, *OF_THE_LOOP]
CASES = [
    case
    for size in (0, 1, 2)
    for case in itertools.combinations(NAMES, size)
    if set(case) not in BEYOND_PLAIN_DDP
]


class Branch(nn.Module):
    def __init__(self, dtype, strength):
        super().__init__()
        self.norm = nn.LayerNorm(WIDTH)
        self.linear = nn.Linear(WIDTH, WIDTH, dtype=dtype)
        self.strength = strength

    def forward(self, hidden):
        output = self.linear(self.norm(hidden).to(self.linear.weight.dtype))
        return hidden + self.strength * output.abs().float()


class Network(nn.Module):
    """The branches' gradients span six orders of magnitude."""

    def __init__(self, case):
        super().__init__()
        torch.manual_seed(0)
        dtypes = [torch.float32] * 4
        if "mixed dtypes" in case:
            dtypes[:2] = torch.float16, torch.float64
            dtypes[3] = torch.bfloat16
        if "complex" in case:
            dtypes[2] = torch.complex64
        self.branches = nn.ModuleList(map(Branch, dtypes, [1, 1e-6, 1e-2, 1e-4]))
        self.case = case

    def forward(self, hidden, skipped):
        for index, branch in enumerate(self.branches):
            if index == skipped:
                continue
            if {"checkpoint", "reentrant"} & {*self.case}:
                hidden = checkpoint(branch, hidden, use_reentrant="reentrant" in self.case)
            else:
                hidden = branch(hidden)
        return hidden.square().mean()


def last_gradients(case, state, rank):
    options = {"bucket_cap_mb": 0.01}
    for name in case:
        options |= OF_THE_WRAPPER.get(name, {})
    wrapper = DistributedDataParallel(Network(case), **options)
    if state is not None:
        wrapper.register_comm_hook(state, quantized_hook)
    generator = torch.Generator().manual_seed(rank)

    def backward(step):
        skipped = (rank + step) % 4 if "unused" in case else None
        inputs = torch.randn(8, WIDTH, generator=generator) + rank
        wrapper(inputs.requires_grad_(), 0 if "skipped buckets" in case else skipped).backward()

    runs_out = "join" in case and rank == RANKS - 1
    with Join([wrapper]) if "join" in case else contextlib.nullcontext():
        for step in range(STEPS - runs_out):
            wrapper.zero_grad()
            if "no_sync" in case:
                with wrapper.no_sync():
                    backward(step)
            backward(step)
    return None if runs_out else [p.grad for p in wrapper.parameters() if p.grad is not None]


def compare(rank):
    results = {}
    for case in CASES:
        state = QuantizedState()
        exact = last_gradients(case, None, rank)
        results[case] = exact, last_gradients(case, state, rank), state.bytes_sent, state.step
    return results


@pytest.mark.slow
def test_the_hook_does_what_plain_ddp_does():
    results = processes(compare, RANKS)
    for case in CASES:
        exact, ours, _, steps = results[0][case]
        norms = [float(gradient.norm()) for gradient in exact]
        assert max(norms) > 1e6 * min(norms) or "skipped buckets" in case, case
        for theirs, mine in zip(exact, ours, strict=True):
            assert (mine - theirs).norm() < 0.4 * theirs.norm(), case
        for other in filter(None, (result[case][1] for result in results)):
            assert all(map(torch.equal, ours, other)), case
        assert steps == STEPS, case
        sent_by_ddp = STEPS * 2 * (RANKS - 1) * sum(p.nbytes for p in Network(case).parameters())
        if "mixed dtypes" not in case:  # Four bits are a quarter of sixteen.
            assert sum(result[case][2] for result in results) < sent_by_ddp / 6, case
