import pytest
import torch

import torch_pdopt as pdopt


def test_each_agent_has_its_own_random_state():
    def agent(rank):
        torch.manual_seed(rank)
        first = torch.rand(2)
        pdopt.agents.gather(None)
        return torch.cat([first, torch.rand(2)])

    before = torch.get_rng_state()
    results = pdopt.simulate(agent, 3)
    assert torch.equal(torch.get_rng_state(), before)
    assert all(torch.equal(result, agent(rank)) for rank, result in enumerate(results))


def test_an_exception_surfaces_with_its_rank():
    def agent(rank):
        pdopt.agents.gather(1 / (rank - 2))

    with pytest.raises(ZeroDivisionError) as caught:
        pdopt.simulate(agent, 4)
    assert "rank 2" in caught.value.__notes__[0]


def test_an_early_finisher_is_named():
    def agent(rank):
        optimizer = pdopt.SPPDM([torch.zeros(1, requires_grad=True)], 0.1)
        for _ in range(3 if rank == 2 else 9):
            optimizer.step()

    with pytest.raises(pdopt.PeerError, match="rank 2 did not complete the exchange of step 4"):
        pdopt.simulate(agent, 5)


def test_a_deadlock_surfaces():
    def agent(rank):
        optimizer = pdopt.SPPDM([torch.zeros(1, requires_grad=True)], 0.1)
        return optimizer.step() if rank else optimizer.consensus_error()

    with pytest.raises(pdopt.PeerError, match="deadlock"):
        pdopt.simulate(agent, 2)


def test_agents_helpers():
    def agent(rank):
        pdopt.agents.average_([value := torch.tensor([float(rank)])])
        return pdopt.agents.rank(), pdopt.agents.world_size(), value.item()

    assert pdopt.simulate(agent, 2) == [(0, 2, 0.5), (1, 2, 0.5)]
    assert agent(0) == (0, 1, 0.0)


def test_each_agent_has_its_own_cuda_generator_although_cuda_has_not_started(monkeypatch):
    gpu = {}
    stand_ins = {
        "is_available": lambda: True,
        "init": lambda: gpu.setdefault("draws", 0),
        "is_initialized": lambda: bool(gpu),
        "get_rng_state": lambda device: torch.tensor(gpu["draws"]),
        "set_rng_state": lambda state, device: gpu.update(draws=int(state)),
    }
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)

    def draw(rank):
        gpu["draws"] = gpu.get("draws", 0) + 1
        return gpu["draws"]

    assert pdopt.simulate(draw, 3) == [1, 1, 1]
