"""Train on scikit-learn's digits, with each rank seeing only a few of the ten classes.

torchrun --nproc-per-node 4 -m torch_pdopt.recipes.quickstart --optimizer sppdm
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_pdopt as pdopt

EPOCHS = 15
IN_ROUNDS: dict[str, Any] = {"rounds": "auto", "compressor": pdopt.compress.Quantize(4)}
OPTIMIZERS: dict[str, Callable[..., pdopt.GraphOptimizer | pdopt.PairwiseSGD]] = {
    "sppdm": partial(pdopt.SPPDM, lr=0.05, momentum=0.9, **IN_ROUNDS),
    "compressed-pd": partial(pdopt.CompressedPD, lr=0.05, **IN_ROUNDS),
    "prox-gpda": partial(pdopt.ProxGPDA, lr=0.3, **IN_ROUNDS),
    "pairwise-sgd": partial(pdopt.PairwiseSGD, lr=0.05, momentum=0.9),
}


def main(name: str = "sppdm") -> None:
    rank, world_size = pdopt.agents.rank(), pdopt.agents.world_size()
    device = "cuda" if torch.cuda.is_available() else "cpu"
    digits = load_digits()
    images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
    test = torch.arange(len(labels)) % 5 == 0
    shares = pdopt.data.partition(labels[~test], world_size, "shards", seed=0)
    sampler = pdopt.data.ShareSampler(shares, rank, batch_size=16)
    loader = DataLoader(TensorDataset(images[~test], labels[~test]), batch_sampler=sampler)

    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10)).to(device)
    optimizer = OPTIMIZERS[name](model.parameters(), model=model)

    for _ in range(EPOCHS):
        for inputs, targets in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs.to(device)), targets.to(device)).backward()
            optimizer.step()
    optimizer.close()

    accuracy = (model(images[test].to(device)).argmax(1).cpu() == labels[test]).float().mean()
    seen = labels[~test][shares[rank]].unique().tolist()
    lines = pdopt.agents.gather(
        f"rank {rank} saw digits {seen}: test accuracy {accuracy:.1%}", data_only=True
    )
    if rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimizer", choices=OPTIMIZERS, default="sppdm")
    main(parser.parse_args().optimizer)
