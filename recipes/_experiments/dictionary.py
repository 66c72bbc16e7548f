"""Dictionary learning on patches of a photograph (thesis, section 2.8.2).

Our own choices at ``--paper-size``: the picture is scikit-learn's ``china.jpg``, scaled to [0, 1].
The sparsity is 0.01, and each of the 100 steps has at most 50 inner iterations.
"""

import argparse
import math

import torch
from sklearn.datasets import load_sample_image
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import Curves, Result, progress, record

import torch_pdopt as pdopt


def cosine_dictionary(side: int) -> Tensor:
    waves = torch.cos(math.pi / side * (torch.arange(side)[:, None] + 0.5) * torch.arange(side))
    waves = (waves / waves.norm(dim=0)).double()
    return torch.kron(waves, waves)


def run(args: argparse.Namespace) -> Result:
    agents, side, each, steps = (10, 16, 30, 100) if args.paper_size else (3, 4, 10, 10)
    photograph = torch.tensor(load_sample_image("china.jpg") / 255).mean(dim=2)
    corners = torch.randint(min(photograph.shape) - side, (agents * each, 2)).tolist()
    patches = torch.stack([photograph[y : y + side, x : x + side].flatten() for y, x in corners])

    def agent(rank: int, beta: float, increasing: bool) -> Curves:
        dictionary = cosine_dictionary(side).requires_grad_()
        codes = torch.zeros(side**2, each, dtype=torch.float64, requires_grad=True)
        optimizer = pdopt.DictionaryPDA(
            dictionary,
            codes,
            patches[rank::agents].T,
            (lambda step: beta * step) if increasing else beta,
            gamma=0.05,
            sparsity=0.01,
            tau=1e5,
            solver=pdopt.solvers.ProximalGradient(max_iter=50),
        )
        curves: Curves = {}
        for step, measured in progress(steps, rank):
            error = float(optimizer.step())
            if measured:
                total = sum(pdopt.agents.gather(error))
                apart = optimizer.consensus_error()
                record(curves, step, {"reconstruction error": total, "disagreement": apart})
        return curves

    result = Result()
    for name, beta, rising in [
        ("β = 0.001 r", 1e-3, True),
        ("β = 0.3 r", 0.3, True),
        ("β = 10", 10.0, False),
    ]:
        curves = pdopt.simulate(lambda rank: agent(rank, beta, rising), agents)[0]  # noqa: B023
        result.add(f"{agents * each} patches", name, curves)
    return result
