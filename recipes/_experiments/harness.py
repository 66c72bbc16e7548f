"""What the experiments share: running agents, and the shape of a result."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import torch
from torch import Tensor
from torch_pdopt.recipes._training.report import read_metrics
from tqdm import tqdm

import torch_pdopt as pdopt

Build = Callable[[list[Tensor], int], Any]
"""Makes a rank's optimizer from its parameters."""
Curves = dict[str, list[float]]
"""Each metric's values, and the ``"step"`` of each value."""


@dataclass
class Result:
    """``table`` maps a row to its figures, and ``panels`` a title to each method's curves."""

    table: dict[str, dict[str, float]] = field(default_factory=dict)
    panels: dict[str, dict[str, Curves]] = field(default_factory=dict)
    x_label: str = "step"

    def add(self, setting: str, method: str, curves: Curves, draw: bool = True) -> None:
        self.table[f"{setting}: {method}"] = {k: v[-1] for k, v in curves.items() if k != "step"}
        if draw:
            self.panels.setdefault(setting, {})[method] = curves


def mean_of(instances: list[Curves]) -> Curves:
    return {
        name: torch.tensor([each[name] for each in instances], dtype=torch.float64)
        .mean(dim=0)
        .tolist()
        for name in instances[0]
    }


def mean_over(measures: list[dict[str, float]]) -> dict[str, float]:
    """For problems that are solved side by side, as the rows of one parameter."""
    return {name: statistics.fmean(each[name] for each in measures) for name in measures[0]}


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def geometric_graph(size: int, radius: float) -> nx.Graph:
    """Points in the unit square, joined when closer than ``radius``; redrawn until connected."""
    while True:
        seed = int(torch.randint(1 << 30, ()))
        graph = nx.random_geometric_graph(size, radius, seed=seed)
        if nx.is_connected(graph):
            return graph


def progress(steps: int, rank: int = 0) -> Iterator[tuple[int, bool]]:
    """The steps from 1, each with whether it is one of the 40 or so to be measured."""
    for step in tqdm(range(1, steps + 1), leave=False, disable=True if rank else None):
        yield step, step == 1 or step == steps or step % max(steps // 40, 1) == 0


def record(curves: Curves, step: float, values: dict[str, float]) -> None:
    for name, value in {"step": step, **values}.items():
        curves.setdefault(name, []).append(value)


def gradient_step(gradient: Callable[[int, Tensor], Tensor]) -> Callable[[Any, int, Tensor], Any]:
    """A step for ``track`` from a formula for the gradient, which is much quicker than autograd."""

    def step(optimizer: Any, rank: int, x: Tensor) -> None:
        x.grad = gradient(rank, x.detach())
        optimizer.step()

    return step


def track(
    build: Build,
    starts: Tensor,
    take_step: Callable[[Any, int, Tensor], Any],
    measure: Callable[[Tensor], dict[str, float]],
    steps: int,
) -> Curves:
    """Simulate one agent for each row of ``starts``, and measure their stacked iterates."""
    curves: Curves = {}

    def agent(rank: int) -> None:
        torch.manual_seed(rank)
        x = starts[rank].clone().requires_grad_()
        optimizer = build([x], rank)
        for step, measured in progress(steps, rank):
            take_step(optimizer, rank, x)
            if measured:
                optimizer.eval()
                points = pdopt.agents.gather(x.detach())
                optimizer.train()
                if rank == 0:
                    record(curves, step, measure(torch.stack(points)))

    pdopt.simulate(agent, len(starts))
    return curves


def train(
    recipe: Callable[[list[str]], None], args: argparse.Namespace, name: str, flags: str
) -> Curves:
    """Run a training recipe, and turn its metrics file into curves."""
    metrics = args.output / f"{name}.jsonl"
    recipe([*flags.split(), f"--data={args.data}", f"--metrics={metrics}", f"--seed={args.seed}"])
    curves: Curves = {}
    for row in read_metrics(metrics):
        record(curves, row["step"], {"loss": row["loss"], "test error": 1 - row["accuracy"]})
    return curves


def decaying(optimizer: Any, factor: Callable[[int], float]) -> Any:
    """Scale the learning rate by ``factor(step)``, with the step counted from 1."""
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda done: factor(done + 1))
    optimizer.register_step_post_hook(lambda *_: scheduler.step())
    return optimizer


def each_gradient(gradient: Callable[[int, Tensor], Tensor], points: Tensor) -> Tensor:
    return torch.stack([gradient(rank, x) for rank, x in enumerate(points)])
