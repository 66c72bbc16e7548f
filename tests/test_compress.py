import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support.problem import AGENTS, GRAPH, trajectory
from support.table import (
    ON_GRAPHS,
    TABLE,
    WORLD,
    Net,
    assert_duals_cancel,
    duals,
    in_turn,
    total_loss,
    train,
)

import torch_pdopt as pdopt
from torch_pdopt import _device, compress
from torch_pdopt.compress import Cast, Compressor, Quantize, RandomK, Sign, Ternary, TopK

COMPRESSORS = [
    *map(Quantize, range(2, 9)),
    TopK(0.1),
    RandomK(0.1),
    Ternary(),
    Sign(),
    Cast(),
    Cast(torch.half),
]
SHAPES = {
    "normal": lambda v: v,
    "zero": torch.zeros_like,
    "ties": lambda v: v.round(),
    "constant": torch.ones_like,
    "sparse": lambda v: v * (v > 2),
    "heavy tails": lambda v: v**5,
    "sorted": lambda v: v.sort().values,
    "periodic": lambda v: v * 100 ** (torch.arange(len(v)) % 5 == 0),
}


@st.composite
def vectors(draw):
    size = draw(st.sampled_from([1, 2, 7, 255, 256, 257, 1001, 270_001]))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 99)))
    values = torch.randn(
        size, generator=generator, dtype=draw(st.sampled_from([torch.float, torch.double]))
    )
    return SHAPES[draw(st.sampled_from(list(SHAPES)))](values)


def squared(v):
    return float(v.double().square().sum())


@given(vectors(), st.integers(2, 8))
def test_quantize_is_within_half_a_level(v, bits):
    error = (Quantize(bits)(v) - v).abs()
    largest = torch.cat([block.abs().max().expand_as(block) for block in v.split(256)])
    assert (error <= largest / (2**bits - 2) * 1.001).all()
    assert (error <= v.abs() * 1.001).all()


@pytest.mark.parametrize("on_host", [True, False])
@given(vectors(), st.sampled_from([0.001, 0.1, 0.5, 1.0]))
def test_top_k_is_exact(on_host, v, fraction):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_device, "on_host", lambda device: on_host)
        kept, count = TopK(fraction)(v), math.ceil(fraction * len(v))
    assert ((kept == v) | (kept == 0)).all()
    assert kept.count_nonzero() <= count
    assert torch.equal(kept.abs().topk(count).values, v.abs().topk(count).values)
    assert squared(kept - v) <= (1 - count / len(v)) * squared(v) * (1 + 1e-9)


@given(vectors())
def test_ternary_and_sign_are_the_documented_maps(v):
    peak = v.abs().max()
    torch.testing.assert_close(Ternary()(v), peak * v.sign() * (v.abs() > peak / 2))
    assert squared(Ternary()(v) - v) <= (1 - 1 / len(v)) * squared(v)
    expected = squared(v) - sum(float(b.double().abs().sum()) ** 2 / len(b) for b in v.split(256))
    assert squared(Sign()(v) - v) == pytest.approx(expected, rel=1e-4, abs=1e-6)


@given(vectors())
def test_cast_rounds_and_saturates(v):
    assert ((Cast()(v) - v).abs() <= torch.finfo(torch.bfloat16).eps / 2 * v.abs()).all()
    assert Cast(torch.float16)(v * 1e6).isfinite().all()


@pytest.mark.parametrize("size", [1, 12, 101])
def test_random_k_picks_every_place_equally_often(size):
    picks = torch.stack([RandomK(0.25)(torch.ones(size), seed) for seed in range(1500)])
    count = math.ceil(size / 4)
    assert ((picks == 1).sum(dim=1) == count).all()
    assert (picks.mean(dim=0) - count / size).abs().max() < 0.05


@pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
@given(v=vectors())
def test_sender_and_receiver_reach_the_same_replica(compressor, v):
    message = torch.zeros(compressor.message_bytes(len(v), v.dtype), dtype=torch.uint8)
    own, theirs, original = v.flip(0) / 3, v.flip(0) / 3, v.clone()
    expected = own + compressor(v - own, seed=3)
    compressor.encode_change(v, own, message, 3)
    compressor.add_decoded(message, theirs, 3)
    assert torch.equal(own, theirs)
    assert torch.equal(own, expected)
    assert torch.equal(v, original)


@pytest.mark.parametrize(
    ("compressor", "bits"),
    [
        (Quantize(3), 3.125),
        (Quantize(4), 4.125),
        (TopK(0.1), 4.8),
        (RandomK(0.1), 3.2),
        (Ternary(), 2),
        (Sign(), 1.125),
    ],
)
def test_messages_are_really_packed(compressor, bits):
    assert compressor.message_bytes(10**6, torch.float32) * 8 / 10**6 == pytest.approx(
        bits, rel=1e-3
    )


@pytest.mark.parametrize(
    "build", [lambda: Quantize(1), lambda: TopK(0), lambda: RandomK(10), lambda: Cast(torch.int8)]
)
def test_impossible_settings(build):
    with pytest.raises(ValueError, match="needs"):
        build()


@pytest.mark.slow
@pytest.mark.usefixtures("either_transport")
@pytest.mark.parametrize("one_peer", [False, True])
@pytest.mark.parametrize(
    "compressor", [Quantize(3), TopK(0.3), RandomK(0.3), Sign(), Ternary()], ids=repr
)
def test_replicas_stay_identical_and_duals_sum_to_zero(compressor, one_peer):
    optimizers = {}

    def build(params, rank):
        options = {"compressor": compressor, "one_peer": one_peer, "sync_init": False}
        optimizers[rank] = pdopt.CompressedPD(params, 0.01, topology=GRAPH, **options)
        return optimizers[rank]

    pdopt.simulate(lambda rank: trajectory(rank, build), AGENTS)
    for sender, receiver in GRAPH.to_directed().edges:
        ends = optimizers[sender].state.values(), optimizers[receiver].state.values()
        for own, theirs in zip(*ends, strict=True):
            assert torch.equal(
                own[f"iterate_to_{receiver if one_peer else 'all'}"],
                theirs[f"iterate_from_{sender}"],
            )
    assert_duals_cancel(map(duals, optimizers.values()))


class EveryOther(Compressor):
    def message_bytes(self, numel, dtype):
        return (numel + 1) // 2 * dtype.itemsize

    def encode(self, values, message, seed):
        half = values[seed % 2 :: 2]
        message.view(values.dtype)[: len(half)] = half

    def add_decoded(self, message, target, seed):
        half = target[seed % 2 :: 2]
        half += message.view(target.dtype)[: len(half)]


@pytest.mark.slow
@pytest.mark.parametrize("one_peer", [False, True])
@pytest.mark.parametrize(
    ("name", "compressor"),
    [
        *((name, Quantize(4)) for name in in_turn(ON_GRAPHS, 2)),
        ("CompressedPD-top-k", EveryOther()),
    ],
)
def test_every_graph_optimizer_takes_a_compressor(name, compressor, one_peer):
    options = {"rounds": 2 - one_peer} if name.startswith("Pairwise") else {"one_peer": one_peer}
    if name.endswith(("all", "delayed")):
        options = {"interval": 3 - one_peer}
    if name.endswith("rounds"):
        options = {"rounds": 3 + one_peer}

    def agent(rank):
        model = Net()
        train(model, TABLE[name](model.parameters(), compressor=compressor, **options), rank, 25)
        return total_loss(model)

    assert max(pdopt.simulate(agent, WORLD)) < 0.8 * total_loss(Net())


def test_one_peer_with_four_bits_sends_under_a_tenth_of_all_reduce():
    def agent(rank):
        weight = torch.zeros(100_000, requires_grad=True)
        optimizer = pdopt.SPPDM([weight], 0.1, one_peer=True, compressor=Quantize(4))
        for _ in range(4):
            optimizer.step()
        return optimizer.stats.bytes_sent / 4 / (weight.nbytes * 2 * 3 / 4)

    assert all(0.08 < share < 0.1 for share in pdopt.simulate(agent, 4))


def test_any_compressor_that_smears_a_lone_value_gets_a_slow_dual():
    class Smearing(compress.Compressor):
        message_bytes, encode, add_decoded = (
            staticmethod(getattr(compress.Sign(), name))
            for name in ("message_bytes", "encode", "add_decoded")
        )

    def dual(compressor):
        return pdopt.CompressedPD(
            [torch.ones(1, requires_grad=True)], 0.1, compressor=compressor
        ).defaults["dual"]

    kinds = [
        Smearing(),
        compress.Sign(),
        compress.TopK(0.1),
        compress.RandomK(0.1),
        compress.Quantize(4),
        None,
    ]
    assert list(map(dual, kinds)) == pytest.approx(
        [1 / 256, 1 / 256, 0.02, 0.01, 0.1, 0.1], rel=0.11
    )
