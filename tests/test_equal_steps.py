"""``EqualSteps``: ranks whose own loaders differ in length."""

import multiprocessing
from functools import partial

import pytest
import torch
from support.launch import outcomes, processes
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_pdopt as pdopt
from torch_pdopt.data import EqualSteps

BATCHES = (3, 10, 25)


def site(rank):
    """Each site's targets follow other weights."""
    generator = torch.Generator().manual_seed(rank)
    inputs = torch.randn(8 * BATCHES[rank], 4, generator=generator)
    return inputs, inputs @ torch.randn(4, generator=generator)


def train(rank):
    multiprocessing.set_start_method("fork", force=True)
    torch.manual_seed(rank)
    own = TensorDataset(*site(rank))
    loader = EqualSteps(DataLoader(own, 8, shuffle=True, num_workers=1, persistent_workers=True))
    weights = torch.zeros(4, requires_grad=True)
    optimizer = pdopt.SPPDM([weights], lr=0.02, momentum=0.5, rounds="auto")
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 25)
    for _ in range(25):
        for inputs, targets in loader:
            optimizer.zero_grad()
            (loader.loss_weight * (inputs @ weights - targets).square().mean()).backward()
            optimizer.step()
        schedule.step()
    optimizer.close()
    return weights.detach()


@pytest.mark.slow
def test_sites_of_unequal_size_reach_the_pooled_optimum():
    inputs, targets = map(torch.cat, zip(*map(site, range(3)), strict=True))
    pooled = torch.linalg.lstsq(inputs, targets[:, None]).solution[:, 0]
    for weights in processes(train, 3):
        torch.testing.assert_close(weights, pooled, atol=0.04, rtol=0)


def two_epochs(rank):
    loader = EqualSteps(range(BATCHES[rank]))
    return len(loader), [*loader, *loader], loader.loss_weight


def test_each_epoch_goes_on_where_the_last_one_ended():
    for count, (length, batches, weight) in zip(
        BATCHES, pdopt.simulate(two_epochs, 3), strict=True
    ):
        assert length == 12
        assert batches == [step % count for step in range(24)]
        assert weight == pytest.approx(3 * count / 38)


def test_a_smaller_batch_does_not_make_a_site_weigh_more():
    def weight(rank):
        return EqualSteps(DataLoader(range(99), 2 + 6 * rank, sampler=range(40))).loss_weight

    assert pdopt.simulate(weight, 2) == [1, 1]


class Stream(IterableDataset):
    def __iter__(self):
        return iter(())


FAULTY = {
    "is empty": lambda: DataLoader(range(3), 4, drop_last=True),
    "has no length": lambda: DataLoader(Stream()),
    "is an iterator": lambda: iter(DataLoader(range(3))),
}


def wrap(fault, rank):
    EqualSteps(FAULTY[fault]() if rank == 1 else range(5))


@pytest.mark.parametrize("fault", FAULTY)
def test_a_bad_loader_is_refused_on_every_rank(fault):
    for error in outcomes(partial(wrap, fault), 2):
        assert isinstance(error, ValueError)
        assert f"the loader of rank 1 {fault}" in str(error)


def test_a_loader_that_belies_its_length_raises_instead_of_spinning():
    class Dry(Stream):
        def __len__(self):
            return 3

    with pytest.raises(ValueError, match="gave no batch"):
        list(EqualSteps(DataLoader(Dry())))
