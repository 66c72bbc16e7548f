"""A sample with a token table, a stack of matrices, a state from inside ``averaged``, and a save
that lost its peer. Never rewrite it."""

import shutil

import pytest
import torch
from support.saving import RELEASED

import torch_pdopt as pdopt


def build():
    model = torch.nn.ParameterList([torch.zeros(512, 2), torch.zeros(2, 16, 16)])
    return model, pdopt.PairwiseAdamW(model.parameters(), deflation=2, model=model)


def train(model, optimizer, rank, steps):
    for _ in range(steps):
        for param in model:
            param.grad = (torch.arange(param.numel()).view_as(param) ** 2 * (rank + 1) % 97).sin()
            param.grad += param.detach()
        optimizer.step()
    return [param.detach().clone() for param in model]


def build_overlapped():
    model = torch.nn.ParameterList([torch.zeros(3)])
    return model, pdopt.SPPDM(model.parameters(), lr=0.1)


@pytest.fixture
def sample(tmp_path):
    shutil.unpack_archive(RELEASED / "3-table-stack-averaged-interrupted.zip", tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("error")
def test_the_state_from_inside_averaged_continues(sample):
    def agent(rank):
        saved, (model, optimizer) = torch.load(sample / "averaged.pt")[rank], build()
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        for entry, loaded in zip(
            saved["optimizer"]["state"].values(), optimizer.state.values(), strict=True
        ):
            torch.testing.assert_close({**loaded, "own_weights": entry["own_weights"]}, entry)
        # That version misjudged the second moment, so the steps now differ a little.
        torch.testing.assert_close(
            train(model, optimizer, rank, 2), saved["continued"], atol=1e-3, rtol=0
        )

    pdopt.simulate(agent, 2)


@pytest.mark.filterwarnings("ignore:step 5 was not saved whole")
@pytest.mark.filterwarnings("error:cannot resume exactly")
def test_the_interrupted_save_yields_to_the_whole_one(sample):
    assert torch.load(sample / "step-000000005-rank-1-of-2.pt")["interrupted"]
    extras = pdopt.simulate(lambda _: pdopt.load_checkpoint(sample, *build_overlapped()), 2)
    assert extras == [{"at": 2}] * 2
