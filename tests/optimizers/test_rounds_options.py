"""What ``rounds=`` chooses, says and refuses, and what the one-line swap says without it."""

import re
import warnings
from functools import partial

import networkx as nx
import pytest
import torch
from support import wide
from support.launch import simulated_outcomes
from support.table import ALL, TABLE, Net, assert_duals_cancel, duals, loss_of, step, train

import torch_pdopt as pdopt
from torch_pdopt._core.overlapped import native, scheme
from torch_pdopt._core.overlapped.round_plan import plan_rounds
from torch_pdopt._exchange.edges import FusedQuantized
from torch_pdopt._transport.in_process import InProcessTransport
from torch_pdopt.compress import Quantize, Sign, TopK
from torch_pdopt.topology import FailingLinks, Topology

METHODS = [pdopt.SPPDM, pdopt.CompressedPD, pdopt.ProxGPDA, pdopt.ZONEM]
WEIGHTED = nx.cycle_graph(5)
nx.set_edge_attributes(WEIGHTED, {edge: 1 + sum(edge) for edge in WEIGHTED.edges}, "speed")


def build(method=pdopt.SPPDM, **options):
    return method([torch.zeros(2560, requires_grad=True)], 0.1, **options)


@pytest.mark.parametrize(
    ("name", "size", "messages", "gap"),
    [
        ("ring", 4, 2, 1),
        ("ring", 6, 3, 0.94),
        ("ring", 8, 4, 0.89),
        ("ring", 9, 4, 0.83),
        ("ring", 32, 4, 0.10),
        ("torus", 36, 4, 0.94),
        ("hypercube", 32, 5, 1),
    ],
)
def test_auto_takes_the_fewest_rounds_that_mix_well(name, size, messages, gap):
    plan = plan_rounds(Topology(name, size), "auto")
    assert (plan.messages, plan.gap) == (messages, pytest.approx(gap, abs=0.006))


def test_repr_gives_the_rounds_the_gap_and_the_share_that_is_really_sent():
    def agent(rank):
        optimizer = build(rounds="auto", compressor=Quantize(4))
        optimizer.step()
        before = optimizer.stats.bytes_sent
        optimizer.step()
        return repr(optimizer), (optimizer.stats.bytes_sent - before) / (2560 * 4 * 2 * 7 / 8)

    text, share = pdopt.simulate(agent, 8)[0]
    assert "rounds: 4\n    gap: 0.89\n    bytes: 29% of all-reduce's" in text
    assert share == pytest.approx(0.29, abs=0.01)


def test_all_ranks_take_the_plan_of_rank_0(monkeypatch):
    def rounded_otherwise(topology, rounds):
        return plan_rounds(topology, 4 + pdopt.agents.rank())

    monkeypatch.setattr(scheme, "plan_rounds", rounded_otherwise)
    assert all("rounds: 4" in t for t in pdopt.simulate(lambda _: repr(build(rounds="auto")), 4))


def test_a_round_is_awaited_before_the_neighbor_sends_it(monkeypatch):
    """gloo sends only what is awaited, so a late receive would cost a second hop."""
    events = []
    post = InProcessTransport.post

    def recorded(self, sends, receives):
        for kind, messages in (("send", sends), ("receive", receives)):
            if self.rank == 0 and messages and messages[0].tensor.dtype == torch.uint8:
                events.append(kind)
        return post(self, sends, receives)

    monkeypatch.setattr(InProcessTransport, "post", recorded)
    pdopt.simulate(lambda _: build(rounds=4, compressor=Quantize(4)).step(), 4)
    assert events == ["receive", "receive", "send", "receive", "send", "receive", "send", "send"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rounds": 2}, "rounds=2 would leave edges out.* 3 matchings; use rounds=3"),
        ({"rounds": 0}, "rounds must be a positive integer"),
        ({"rounds": True}, "rounds must be a positive integer"),
        ({"rounds": "many"}, "rounds must be a positive integer"),
        ({"compressor": Quantize(2)}, r"rounds= diverges .* Quantize\(bits=2\)"),
        ({"compressor": Sign()}, "rounds= diverges .* Sign"),
        ({"compressor": TopK(0.1)}, "rounds= diverges .* TopK"),
        ({"links": FailingLinks(0.1)}, "links= cannot be combined with rounds="),
        ({"one_peer": True}, "one_peer= cannot be combined with rounds="),
        ({"mixing": 0.5}, "mixing= cannot be combined with rounds="),
        ({"topology": WEIGHTED, "edge_weight": "speed"}, "edge_weight= cannot be combined"),
        ({"topology": Topology(WEIGHTED, 5, "speed")}, "edge_weight= cannot be combined"),
    ],
)
def test_what_cannot_work_is_refused_by_name_on_every_rank(method, options, words):
    for error in simulated_outcomes(lambda _: build(method, **{"rounds": "auto", **options}), 5):
        assert isinstance(error, ValueError)
        assert re.search(words, str(error))


@pytest.mark.parametrize(("name", "size", "rounds"), [("star", 9, 8), ("complete", 5, 5)])
def test_an_unstable_number_is_refused_with_one_that_works(name, size, rounds):
    with pytest.raises(ValueError, match=f"rounds={rounds} is unstable on this graph") as caught:
        plan_rounds(Topology(name, size), rounds)
    advised = int(re.search(r"use rounds=(\d+)", str(caught.value))[1])
    assert len(plan_rounds(Topology(name, size), advised).matchings) == advised


@pytest.mark.parametrize("others", [None, 3, "auto"])
def test_ranks_that_differ_in_rounds_are_refused(others):
    for error in simulated_outcomes(lambda rank: build(rounds=others if rank else 2), 4):
        assert f"differ in rounds: rank 0 has 2, rank 1 has {others}" in str(error)


def test_the_papers_exact_iterations_and_other_methods_refuse_rounds():
    for method in (pdopt.ProxGPDA.from_paper, pdopt.PDAdam, pdopt.baselines.D2):
        with pytest.raises(ValueError, match="does not support rounds=2"):
            build(method, rounds=2)


@pytest.mark.parametrize(("before", "after"), [(None, "auto"), ("auto", None)])
def test_a_state_from_another_exchange_restarts_its_duals(before, after):
    def agent(rank):
        model = Net()
        method = partial(pdopt.CompressedPD, lr=0.03, compressor=Quantize(4))
        optimizer = method(model.parameters(), rounds=before)
        train(model, optimizer, rank, 10)
        state = optimizer.state_dict()
        optimizer = method(model.parameters(), rounds=after)
        optimizer.load_state_dict(state)
        assert not duals(optimizer).any()
        train(model, optimizer, rank, 10)
        return duals(optimizer)

    with pytest.warns(UserWarning, match="the number of rounds has changed"):
        assert_duals_cancel(pdopt.simulate(agent, 3))


@pytest.mark.slow
@pytest.mark.parametrize("bits", range(3, 9))
def test_the_native_kernel_writes_and_reads_the_messages_of_quantize(bits):
    torch.manual_seed(bits)
    x, velocity, reference, theirs = torch.randn(4, 3, 256) * torch.tensor([[1], [1e-20], [1e-40]])
    trade = FusedQuantized(build()._comm, x, bits)
    trade.connect(1, reference.clone())
    relay = partial(native.relay(bits, x.dtype), iterate=x, velocity=velocity, dual=None)
    change = x + velocity - reference
    relay(None, trade, pull=0, dual_pull=0)
    expected = torch.zeros_like(trade.own)
    Quantize(bits).encode(change.flatten(), expected, 0)
    assert torch.equal(trade.own, expected)

    Quantize(bits).encode(theirs.flatten(), trade.theirs, 0)
    ours, theirs = Quantize(bits)(change), Quantize(bits)(theirs)
    moved = velocity - (ours - theirs) / 2
    relay(trade, None, pull=-0.5, dual_pull=0)
    expected = reference + (ours + theirs) / 2, moved
    torch.testing.assert_close((trade.reference, velocity), expected, atol=1e-41, rtol=0)


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(RuntimeError, match=r"compile=True needs a C\+\+ compiler.*no-such"):
        native.relay.__wrapped__(4, torch.float32)


@pytest.mark.parametrize("name", ALL)
def test_every_optimizer_accumulates_inside_no_sync(name):
    model = Net()
    optimizer = TABLE[name](model.parameters())
    with optimizer.no_sync():
        loss_of(model, 0).backward()
    assert model.head.weight.grad.any()
    step(model, optimizer, 0)


def test_prox_gpda_names_the_rate_that_replaces_a_momentum():
    with pytest.raises(ValueError, match=r"does not support momentum=0\.9.* use lr=1,"):
        build(pdopt.ProxGPDA, momentum=0.9)


@pytest.mark.parametrize(
    ("network", "ranks", "options", "count"),
    [
        (wide.network, 8, {}, 1),
        (wide.network, 8, {"overlap": False}, 1),
        (wide.network, 8, {"rounds": "auto"}, 0),
        (wide.network, 8, {"dual": 0.1}, 0),
        (wide.network, 8, {"model": None}, 0),
        (wide.network, 4, {}, 0),
        (wide.network, 1, {}, 0),
        (Net, 8, {}, 0),
    ],
)
def test_sppdm_warns_once_of_one_average_on_a_deep_network(network, ranks, options, count):
    def agent(rank):
        model = network()
        pdopt.SPPDM(model.parameters(), 0.01, **{"model": model, **options}).step()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pdopt.simulate(agent, ranks)
    assert ['rounds="auto"' in str(each.message) for each in caught] == [True] * count
