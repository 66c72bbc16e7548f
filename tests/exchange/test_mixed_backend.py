"""``"cpu:gloo,cuda:nccl"``, where the headers have tags and the payloads have none."""

import gc
import weakref
from functools import partial

import pytest
import torch
from support.launch import processes, simulated_outcomes
from support.nccl_rules import MixedRulesTransport
from support.table import TABLE, WORLD, short_run

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt._transport import Message, connect, in_process

KINDS = ["SPPDM", "SPPDM-rounds", "PairwiseSGD", "PairwiseAdamW-all-delayed"]


@pytest.fixture
def mixed_rules(monkeypatch):
    monkeypatch.setattr(in_process, "InProcessTransport", MixedRulesTransport)


@pytest.mark.parametrize("name", KINDS)
def test_an_optimizer_beside_an_older_one_computes_the_same(name, request):
    def agent(rank):
        return short_run("SPPDM", rank), short_run(name, rank)

    expected = pdopt.simulate(agent, WORLD)
    request.getfixturevalue("mixed_rules")
    torch.testing.assert_close(pdopt.simulate(agent, WORLD), expected, atol=0, rtol=0)


def step_in_different_orders(rank, steps=4):
    params = [torch.full((8,), value, requires_grad=True) for value in (0.0, 100.0)]
    optimizers = [TABLE["SPPDM"]([param]) for param in params]
    for step in range(steps):
        for optimizer in optimizers[::-1] if rank == 1 and step == 2 else optimizers:
            optimizer.step()
    return [optimizer.state_dict()["state"][0]["point"][0].item() for optimizer in optimizers]


def test_with_tags_the_order_of_two_optimizers_does_not_matter():
    assert pdopt.simulate(step_in_different_orders, 2) == [[0, 100]] * 2


@pytest.mark.usefixtures("mixed_rules")
@pytest.mark.parametrize(("on_host", "steps"), [(True, 4), (False, 3), (False, 9)])
def test_payloads_that_cross_are_named_before_a_save_holds_them(on_host, steps, monkeypatch):
    monkeypatch.setattr(_device, "on_host", lambda device: on_host)
    for error in simulated_outcomes(partial(step_in_different_orders, steps=steps), 2):
        assert isinstance(error, pdopt.PeerError)
        assert "in different orders" in str(error)


@pytest.mark.usefixtures("mixed_rules")
def test_neighbors_connects_a_rank_whose_links_are_down_in_the_first_exchange():
    def agent(rank):
        neighbors = pdopt.agents.Neighbors("path", links=lambda step: [(0, 1), (1, 2)][:step])
        return [sorted(neighbors.exchange([torch.ones(8)])) for _ in range(2)]

    assert pdopt.simulate(agent, 3) == [[[1], [1]], [[0], [0, 2]], [[], [1]]]


def staged_copies(rank):
    """How many the transport made, how many of those still live, and what arrived."""
    transport, copies = connect(), []

    def stage(tensor):
        copy = torch.empty_like(tensor)
        copies.append(weakref.ref(copy))
        return copy

    transport._stage, transport._wire_device = stage, lambda tensor: torch.device("meta")
    own, *heard = torch.full((3, 4), float(rank))
    peers = [peer for peer in range(3) if peer != rank]
    batch = transport.post([Message(peer, own) for peer in peers], [*map(Message, peers, heard)])
    batch.wait()
    gc.collect()
    return len(copies), sum(copy() is not None for copy in copies), [h[0].item() for h in heard]


def test_a_staged_copy_serves_all_peers_and_ends_with_its_batch():
    assert processes(staged_copies, 3)[1] == (3, 0, [0, 2])
