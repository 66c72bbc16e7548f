"""Checkpoints of optimizers that are not this library's."""

import warnings

import pytest
import torch
from torch import nn

import torch_pdopt as pdopt


class ExactDiffusion(torch.optim.Optimizer):
    def __init__(self, params, lr=0.3):
        super().__init__(params, {"lr": lr})
        self.parts = [pdopt.agents.Neighbors()]

    @torch.no_grad()
    def step(self):
        ((x,), lr) = map(self.param_groups[0].get, ("params", "lr"))
        dual = self.state[x].setdefault("dual", torch.zeros_like(x))
        stepped = x.sub_(lr * (x.grad + dual)).clone()
        self.parts[0].average_([x])
        dual += (stepped - x) / lr


def run(method, ranks, directory, steps, loads, skew=3):
    def agent(rank):
        model = nn.ParameterList([torch.ones(1)])
        optimizer = method(model.parameters())
        if loads:
            pdopt.load_checkpoint(directory, model, optimizer)
        for _ in range(steps):
            model[0].grad = model[0].detach() - torch.linspace(-skew, skew, ranks)[rank]
            optimizer.step()
        if not loads:
            pdopt.save_checkpoint(directory, model, optimizer, step=steps)
        return abs(model[0].item())

    return max(pdopt.simulate(agent, ranks))


@pytest.mark.parametrize("ranks", [2, 5])
def test_on_other_ranks_the_duals_cancel_again_and_a_warning_says_so(ranks, tmp_path):
    run(ExactDiffusion, 4, tmp_path, 10, loads=False)
    with pytest.warns(UserWarning, match="world size has changed from 4"):
        assert run(ExactDiffusion, ranks, tmp_path, 80, loads=True) < 1e-3


def test_identical_replicas_move_to_other_ranks_without_a_warning(tmp_path):
    before = run(torch.optim.Adam, 3, tmp_path, 5, loads=False, skew=0)
    with warnings.catch_warnings(action="error"):
        assert run(torch.optim.Adam, 2, tmp_path, 0, loads=True) == before


def test_another_optimizers_checkpoint_is_refused(tmp_path):
    run(ExactDiffusion, 2, tmp_path, 2, loads=False)
    with pytest.raises(ValueError, match="another optimizer than SGD"):
        run(torch.optim.SGD, 2, tmp_path, 1, loads=True)


def test_a_setting_that_an_older_torch_lacked_is_no_obstacle(tmp_path):
    run(torch.optim.SGD, 1, tmp_path, 2, loads=False)
    (path,) = tmp_path.iterdir()
    content = torch.load(path)
    del content["optimizer"]["param_groups"][0]["fused"]
    torch.save(content, path)
    assert run(torch.optim.SGD, 1, tmp_path, 0, loads=True) < 1
