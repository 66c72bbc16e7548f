"""``agents.Neighbors``, and the worked method that is built on it."""

import io
import time
from functools import partial

import pytest
import torch
from support import dense
from support.launch import outcomes, processes, simulated_outcomes
from support.problem import AGENTS, GRAPH, STARTS, flat, gradient, gradients
from support.table import TABLE, Net, train
from torch_pdopt.recipes.quasi_global import QuasiGlobalMomentum

import torch_pdopt as pdopt
from torch_pdopt.agents import Neighbors
from torch_pdopt.topology import FailingLinks

each_launch = pytest.mark.parametrize("launch", [pdopt.simulate, processes])


def tensors_of(rank):
    odd = torch.tensor([rank, 1, 2], dtype=torch.uint8)
    strided = torch.arange(6.0, dtype=torch.float64).view(2, 3).T * rank
    return [odd, strided, torch.tensor(rank + 1j), torch.zeros(0), torch.ones(3).bfloat16()]


def use_everything(rank):
    model = Net()
    optimizer = TABLE["SPPDM"](model.parameters())  # Its exchange stays in flight meanwhile.
    neighbors = Neighbors(GRAPH)
    train(model, optimizer, rank, 2)
    own = tensors_of(rank)
    handle = neighbors.exchange(own, async_op=True)
    own[1].zero_()
    train(model, optimizer, rank, 1)
    second = neighbors.exchange(tensors_of(rank + 10))
    pdopt.agents.gather(None)
    mixed = [STARTS[rank].clone().requires_grad_()]
    before = neighbors.stats.bytes_sent
    neighbors.average_(mixed)
    neighbors.average_(mixed)
    optimizer.close()
    sent = (neighbors.stats.bytes_sent - before) / len(neighbors.ranks)
    return neighbors.ranks, neighbors.weights, handle.wait(), second, mixed[0].detach(), sent


@each_launch
@pytest.mark.usefixtures("nccl_rules")
def test_it_exchanges_and_averages_beside_an_optimizer(launch):
    twice = (dense.EYE - dense.WEIGHTED).matrix_power(2) @ STARTS
    for rank, result in enumerate(launch(use_everything, AGENTS)):
        ranks, weights, first, second, mixed, sent = result
        assert ranks == sorted(GRAPH[rank])
        assert weights == pytest.approx(
            {peer: -float(dense.WEIGHTED[rank, peer]) for peer in ranks}
        )
        torch.testing.assert_close(first, {peer: tensors_of(peer) for peer in ranks})
        torch.testing.assert_close(second, {peer: tensors_of(peer + 10) for peer in ranks})
        torch.testing.assert_close(mixed, twice[rank], atol=1e-14, rtol=0)
        assert sent == 2 * STARTS[0].nbytes + 3 * 24  # Two messages, and three headers.


def test_a_lone_process_has_no_neighbours():
    neighbors, values = Neighbors(), torch.ones(2)
    neighbors.average_([values])
    assert (neighbors.ranks, neighbors.exchange([values]), values.tolist()) == ([], {}, [1, 1])


def test_a_link_that_is_down_is_left_out():
    links = FailingLinks(0.5)

    def agent(rank):
        neighbors = Neighbors(GRAPH, links=links)
        return [sorted(neighbors.exchange([torch.ones(1)])) for _ in range(12)]

    for rank, heard in enumerate(pdopt.simulate(agent, AGENTS)):
        up = [[j for j in sorted(GRAPH[rank]) if (rank, j) in links(t)] for t in range(1, 13)]
        assert heard == up != [sorted(GRAPH[rank])] * 12


def differ(earlier_exchanges, changed, rank):
    neighbors = Neighbors(timeout=20)
    for _ in range(earlier_exchanges):
        neighbors.exchange([torch.zeros(4)])
    neighbors.exchange([changed if rank else torch.zeros(4)])


@pytest.mark.parametrize("launch", [simulated_outcomes, outcomes])
@pytest.mark.parametrize(
    ("earlier_exchanges", "changed"),
    [(0, torch.zeros(2, 2)), (2, torch.zeros(4000)), (2, torch.zeros(4, dtype=torch.int32))],
)
def test_tensors_that_differ_are_named_on_both_ends(launch, earlier_exchanges, changed):
    for error in launch(partial(differ, earlier_exchanges, changed), 2):
        assert isinstance(error, pdopt.PeerError)
        assert "differ in shape or dtype" in str(error)


def stall(rank):
    neighbors = Neighbors(timeout=1)
    neighbors.exchange([torch.zeros(1)])
    time.sleep(60) if rank else neighbors.exchange([torch.zeros(1)])


def test_a_silent_peer_is_named():
    assert "rank 1 did not complete the exchange" in str(outcomes(stall, 2, ignore=[1])[0])


def quasi_global_path(rank):
    params = [part.clone().requires_grad_() for part in STARTS[rank].split(4)]
    optimizer = QuasiGlobalMomentum(params, 0.05, 0.8, 0.1, topology=GRAPH)
    path = []
    for _ in range(25):
        for param, part in zip(params, gradient(rank, flat(params).detach()).split(4), strict=True):
            param.grad = part
        optimizer.step()
        path.append(flat(params).detach())
    return torch.stack(path)


@each_launch
def test_quasi_global_momentum_matches_its_papers_iteration(launch):
    x, buffer, expected = STARTS, torch.zeros_like(STARTS), []
    for _ in range(25):
        following = (dense.EYE - dense.WEIGHTED) @ (
            x - 0.05 * (0.8 * buffer + gradients(x) + 0.1 * x)
        )
        buffer = 0.8 * buffer + 0.2 * (x - following) / 0.05
        expected.append(x := following)
    paths = torch.stack(launch(quasi_global_path, AGENTS), dim=1)
    torch.testing.assert_close(paths, torch.stack(expected), atol=1e-12, rtol=0)


def test_tensors_that_share_memory_are_averaged_once():
    def agent(rank):
        weight = torch.full((4,), 4.0 * rank)
        Neighbors().average_([weight, weight.detach(), weight[:2]])
        return weight.tolist()

    assert pdopt.simulate(agent, 2) == [[2] * 4] * 2


def test_inference_mode_masks_and_saving_are_no_obstacle():
    def agent(rank):
        neighbors, x = Neighbors(), torch.tensor([-torch.inf, -torch.inf if rank else 1, rank])
        with torch.inference_mode():
            neighbors.exchange([x])
        neighbors.average_([x])
        torch.save(neighbors.exchange(tensors_of(rank)), io.BytesIO())
        return x.tolist()

    assert pdopt.simulate(agent, 2) == [[-torch.inf, -torch.inf, 0.5]] * 2
