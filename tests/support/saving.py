"""Runs that save and resume. As a script, it adds samples of the present format.

For a new optimizer, or after raising ``FORMAT`` in ``_core/state/serialization.py``, give it names
from the table::

    cd tests && python -m support.saving PairwiseSGD

That saves a two-rank run to ``formats/<version>/<name>/``, with the weights that it reaches five
steps later. The tests resume every sample. The zip files beside them hold the other kinds of state,
such as frozen weights and saves after a lost peer.

A new key in the default ``state_dict()`` of a released optimizer would make
``torch.distributed.checkpoint`` refuse the states that were saved without it. A pairwise
optimizer's ``_save_extras`` shows a way round that.
"""

import sys
from functools import partial
from pathlib import Path

import torch

import torch_pdopt as pdopt
from support.table import TABLE, Net, train, weights
from torch_pdopt._core.state import serialization

RELEASED = Path(__file__).parents[1] / "formats"


def fresh(name, seed=0, dtype=torch.float32, narrow=False, **options):
    model = Net(seed, dropout=0.2, narrow=narrow).to(dtype)
    return model, TABLE[name](model.parameters(), **options)


def finish(model, optimizer, rank):
    train(model, optimizer, rank, 5)
    optimizer.close()
    return weights(model), optimizer.stats.bytes_sent


def save_at(directory, steps, name, rank, **options):
    model, optimizer = fresh(name, **options)
    torch.manual_seed(rank)
    done = 0
    for step in steps:
        train(model, optimizer, rank, step - done)
        pdopt.save_checkpoint(directory, model, optimizer, at=(done := step))
    return finish(model, optimizer, rank)


def resume(directory, name, rank, **options):
    model, optimizer = fresh(name, seed=7, **options)
    pdopt.load_checkpoint(directory, model, optimizer)
    return finish(model, optimizer, rank)


def is_narrow(sample):
    """The oldest samples are of the narrow network."""
    return len(torch.load(next(sample.glob("step-*")))["model"]["body.weight"]) == 3


def add_sample(name):
    (directory := RELEASED / str(serialization.FORMAT) / name).mkdir(parents=True)
    results = pdopt.simulate(partial(save_at, directory, [3], name), 2)
    torch.save([continued for continued, _ in results], directory / "continued.pt")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        add_sample(name)
