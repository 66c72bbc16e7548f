"""Samples with a replica for each edge that can fail, and with rounds in flight that leave in
sixteen parts. Never rewrite them."""

import pytest
import torch
from support.saving import RELEASED

import torch_pdopt as pdopt
from torch_pdopt.compress import Quantize
from torch_pdopt.topology import FailingLinks

SAMPLE = RELEASED / "5-links-long-delay.pt"
KINDS = {
    "links": (pdopt.ProxGPDA, 64, {"links": FailingLinks(0.2), "compressor": Quantize(4)}),
    "long delay": (pdopt.PairwiseSGD, 4096, {"interval": 20, "delay": 2, "momentum": 0.5}),
}


def build(kind):
    method, size, options = KINDS[kind]
    weights = torch.zeros(size, requires_grad=True)
    return weights, method([weights], lr=0.1, **options)


def train(weights, optimizer, rank, steps):
    for _ in range(steps):
        weights.grad = weights.detach() - (torch.arange(len(weights)) * (rank + 1) % 7)
        optimizer.step()
    return weights.detach().clone()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_the_sample_continues(kind):
    def agent(rank):
        saved = torch.load(SAMPLE)[kind][rank]
        weights, optimizer = build(kind)
        weights.data.copy_(saved["weights"])
        optimizer.load_state_dict(saved["optimizer"])
        torch.testing.assert_close(train(weights, optimizer, rank, 5), saved["continued"])

    pdopt.simulate(agent, 2)
