"""Train one task of ``harness/tasks.py`` on simulated ranks, and print the worst rank's test loss.

python benchmarks/train_task.py --task bytes --method ring --seed 1
"""

import argparse
import copy
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from harness.diloco import DiLoCo
from harness.tasks import TASKS
from torch import nn
from torch_pdopt.recipes._training.all_reduce import reduce_with_hook
from torch_pdopt.recipes._training.optimizers import parse_compressor

import torch_pdopt as pdopt

_PAIRWISE = ("centering", "interval", "delay", "moment_interval", "compressor")


def build_optimizers(model: nn.Module, args: argparse.Namespace) -> list[torch.optim.Optimizer]:
    if args.method in ("ring", "all"):
        given = vars(args)
        options = {name: given[name] for name in _PAIRWISE if given[name] is not None}
        return [
            pdopt.PairwiseAdamW(model.parameters(), topology=args.method, model=model, **options)
        ]
    if args.method == "diloco":
        return [DiLoCo(model.parameters(), args.interval, args.outer_lr, args.outer_momentum)]
    if not args.muon:
        return [torch.optim.AdamW(model.parameters())]
    inner = {p: None for name, p in model.named_parameters() if ".layers." in name and p.ndim == 2}
    return [
        torch.optim.AdamW([param for param in model.parameters() if param not in inner]),
        torch.optim.Muon([*inner], weight_decay=0.01, adjust_lr_fn="match_rms_adamw"),
    ]


def train(args: argparse.Namespace) -> dict[str, Any]:
    task = TASKS[args.task]._replace(steps=args.steps or TASKS[args.task].steps)
    training, test = task.data(args.data)
    torch.manual_seed(args.seed)
    start = task.model()
    batches = torch.randint(len(training[0]), (task.steps, task.batch))
    ranks = 1 if args.method == "joint" else args.ranks

    def run(rank: int) -> tuple[float, int]:
        model = copy.deepcopy(start)
        optimizers = build_optimizers(model, args)
        state = pdopt.ddp.QuantizedState(bits=args.bits, seed=args.seed)
        for step, batch in enumerate(batches.tensor_split(ranks, dim=1)[rank]):
            model.zero_grad()
            task.loss(model, *(column[batch] for column in training)).backward()
            if args.method == "hook":
                reduce_with_hook(state, list(model.parameters()))
            warmed = min(1, (step + 1) / max(args.warmup * task.steps, 1))
            decayed = (1 + math.cos(math.pi * step / task.steps)) / 2
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = (args.lr or task.lr) * warmed * decayed
                optimizer.step()
        with torch.no_grad():
            sent = getattr(optimizers[0], "stats", state).bytes_sent
            return float(task.loss(model, *test)), sent

    losses, sent = zip(*pdopt.simulate(run, ranks), strict=True)
    if args.method == "joint":  # Calculate what a ring all-reduce would send.
        size = sum(param.nbytes for param in start.parameters())
        sent = (task.steps * size * 2 * (args.ranks - 1) // args.ranks,)
    return {"worst_test_loss": max(losses), "bytes_sent": max(sent)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--task", choices=TASKS, required=True)
    add(
        "--method",
        choices=["joint", "hook", "ring", "all", "diloco"],
        default="ring",
        help="joint is as DDP",
    )
    add("--muon", action="store_true", help="joint and hook: Muon for a Llama's inner matrices")
    add("--bits", type=int, default=4, help="the hook's")
    add("--ranks", type=int, default=8)
    add("--seed", type=int, default=0)
    add("--lr", type=float, help="by default the task's")
    add("--warmup", type=float, default=0.1, help="as a share of the steps")
    add("--steps", type=int, help="by default the task's")
    add("--centering", type=float)
    add("--interval", type=int)
    add("--delay", type=int)
    add("--moment-interval", type=int)
    add("--compressor", type=parse_compressor)
    add("--outer-lr", type=float, default=0.7, help="DiLoCo's")
    add("--outer-momentum", type=float, default=0.9, help="DiLoCo's")
    add("--data", type=Path, default="data", help="where MNIST is or will go")
    add("--metrics", type=Path, help="also write the result to this file")
    args = parser.parse_args(argv)
    line = json.dumps(train(args))
    print(line)
    if args.metrics:
        args.metrics.write_text(line)


if __name__ == "__main__":
    main()
