import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_pdopt.data import SCHEMES, ShareSampler, partition

LABELS = torch.arange(1000) % 10


@given(st.sampled_from(SCHEMES), st.integers(1, 12), st.integers(0, 99))
def test_every_sample_is_dealt_once(scheme, world_size, seed):
    shares = partition(LABELS, world_size, scheme, seed)
    assert len(shares) == world_size
    assert min(map(len, shares)) >= 1
    assert torch.equal(torch.cat(shares).sort().values, torch.arange(1000))
    assert all(map(torch.equal, shares, partition(LABELS.tolist(), world_size, scheme, seed)))


def test_the_schemes_are_as_skewed_as_they_say():
    def purity(scheme, **options):
        shares = partition(LABELS, 10, scheme, **options)
        return sum(int(LABELS[share].bincount().max()) for share in shares) / 1000

    assert purity("iid") < 0.2
    assert purity("dirichlet", alpha=100) < 0.25 < 0.4 < purity("dirichlet", alpha=0.1)
    assert all(len(LABELS[share].unique()) <= 2 for share in partition(LABELS, 10, "shards"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((600, "shards"), "at most 500 ranks"),
        ((4, "random"), "unknown"),
        ((400, "dirichlet"), "raise alpha"),
    ],
)
def test_impossible_partitions(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        partition(LABELS, *arguments)


def test_unequal_shares_give_equal_steps():
    shares = list(torch.arange(100).split([3, 17, 80]))
    for rank, share in enumerate(shares):
        sampler = ShareSampler(shares, rank, batch_size=8)
        epochs = [list(sampler) for _ in range(3)]
        assert {len(sampler), *map(len, epochs)} == {4}
        assert epochs[0] != epochs[1]
        drawn = torch.tensor(epochs).flatten()
        assert torch.equal(drawn[: len(share)].sort().values, share)
        sampler.set_epoch(1)
        assert list(sampler) == epochs[1]


def test_weighted_losses_have_the_mean_of_the_pooled_data():
    values = torch.rand(100, generator=torch.Generator().manual_seed(0))
    shares = torch.arange(100).split([5, 15, 80])
    weights = [ShareSampler(shares, rank, 4).loss_weight for rank in range(3)]
    losses = [weight * values[share].mean() for weight, share in zip(weights, shares, strict=True)]
    assert sum(losses) / 3 == pytest.approx(values.mean())
