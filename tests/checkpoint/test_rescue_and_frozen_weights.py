"""Saves after a lost peer, on a full disk, with a frozen base, and within a step's memory."""

import copy
import shutil
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from support import wide
from support.memory import LiveBytes
from support.saving import RELEASED, fresh
from support.table import TABLE, duals, train, weights
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import _device


def lose_rank_0(root, name, rank, whole_at=2):
    model, optimizer = fresh(name)
    for step in range(1, 99):
        if (rank, step) == (0, 7):
            return None
        try:
            train(model, optimizer, rank, 1)
        except pdopt.PeerError:
            pdopt.save_checkpoint(root / str(rank), model, optimizer, at=step - 1)
            return step - 1, weights(model)
        if step == whole_at:
            pdopt.save_checkpoint(root / str(rank), model, optimizer, at=step)
    raise AssertionError("the loss went unnoticed")


@pytest.mark.slow
@pytest.mark.parametrize("nodes", ["12345", "543", "012345"])
@pytest.mark.parametrize(
    "name", ["PairwiseSGD", "PairwiseAdamW", "PairwiseAdamW-all", "SPPDM-one-peer-4-bits"]
)
def test_the_survivors_restart_from_their_mean(name, nodes, tmp_path):
    saved = pdopt.simulate(partial(lose_rank_0, tmp_path, name), 6)
    steps, models = zip(*(saved[int(node)] for node in nodes if node != "0"), strict=True)
    assert len(set(steps)) > 1 or name.endswith("all")

    def restart(rank):
        model, optimizer = fresh(name, seed=9)
        assert pdopt.load_checkpoint(tmp_path / nodes[rank], model, optimizer)["at"] == max(steps)
        torch.testing.assert_close(weights(model), sum(models) / len(models), atol=1e-6, rtol=0)
        assert not duals(optimizer).any()
        train(model, optimizer, rank % 3, 2)
        path = pdopt.save_checkpoint(tmp_path / "later", model, optimizer)
        assert int(path.name.split("-")[1]) == max(steps) + 2

    with pytest.warns(UserWarning, match=f"momentum of {len(steps)} of the 6 ranks"):
        pdopt.simulate(restart, len(nodes))


def test_a_whole_save_that_loses_no_step_is_preferred(tmp_path):
    pdopt.simulate(partial(lose_rank_0, tmp_path, "PairwiseSGD", whole_at=6), 2)
    with warnings.catch_warnings(action="error"):
        extras = pdopt.simulate(
            lambda rank: pdopt.load_checkpoint(tmp_path / str(rank), *fresh("PairwiseSGD")), 2
        )
    assert extras == [{"at": 6}] * 2


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named_and_leaves_nothing(tmp_path):
    (tmp_path / "step-000000000-rank-0-of-1.partial").symlink_to("/dev/full")
    model = nn.Linear(200, 200)
    with pytest.raises(OSError, match=r"No space left.*step-000000000-rank-0-of-1\.pt"):
        pdopt.save_checkpoint(tmp_path, model, pdopt.PairwiseSGD(model.parameters()))
    assert not list(tmp_path.iterdir())


class Quantised(nn.Linear):
    """As in bitsandbytes, its state has an entry that it cannot load."""

    def _save_to_state_dict(self, destination, prefix, keep_vars):
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}weight.absmax"] = self.weight.detach().abs().amax()


def adapted(seed, base=nn.Linear):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Flatten(), base(16, 600), base(600, 16)).requires_grad_(False)
    model.append(nn.Linear(16, 9))
    return model, TABLE["PairwiseAdamW"](model.parameters(), model=model)


def save_adapter(directory, rank, seed=0, base=nn.Linear):
    model, optimizer = adapted(seed, base)
    for _ in range(2):
        wide.train(model, optimizer, rank, 2)
        pdopt.save_checkpoint(directory, model, optimizer)
    return wide.train(model, optimizer, rank, 2)


def resume_adapter(directory, rank, seed=0, base=nn.Linear):
    model, optimizer = adapted(seed, base)
    pdopt.load_checkpoint(directory, model, optimizer)
    return wide.train(model, optimizer, rank, 2)


@pytest.mark.parametrize(("base", "seed"), [(nn.Linear, 0), (nn.Linear, 1), (Quantised, 0)])
def test_a_frozen_base_is_written_once_and_comes_back(base, seed, tmp_path):
    expected = pdopt.simulate(partial(save_adapter, tmp_path, base=base), 3)
    (frozen,) = tmp_path.glob("frozen-*")
    assert max(path.stat().st_size for path in tmp_path.glob("step-*")) < frozen.stat().st_size / 2
    resumed = pdopt.simulate(
        lambda r: resume_adapter(tmp_path / ("new" if r else ""), r, seed, base), 3
    )
    torch.testing.assert_close(resumed, expected, atol=0, rtol=0)


def test_a_missing_base_matters_only_if_the_model_differs(tmp_path):
    expected = save_adapter(tmp_path, 0)
    next(tmp_path.glob("frozen-*")).unlink()
    assert torch.equal(resume_adapter(tmp_path, 0), expected)
    with pytest.raises(ValueError, match=r"frozen weights are not those that were saved.*frozen-"):
        resume_adapter(tmp_path, 0, seed=1)


def test_pruning_takes_the_bases_that_no_checkpoint_needs(tmp_path):
    model, optimizer = adapted(0)
    for _ in range(4):
        wide.train(model, optimizer, 0, 3)
        model[1].weight.data.mul_(0.9)  # as for a moving-average teacher
        pdopt.save_checkpoint(tmp_path, model, optimizer)
        pdopt.prune_checkpoints(tmp_path, keep=2)
    needed = {torch.load(path)["base"] for path in tmp_path.glob("step-*")}
    assert {path.name for path in tmp_path.glob("frozen-*")} == needed


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", ["PairwiseAdamW", "SPPDM", "PDAdam"])
def test_on_an_accelerator_saving_fits_where_a_step_fits(name, dtype, tmp_path, monkeypatch):
    def agent(rank):
        with LiveBytes() as meter:
            model = nn.Sequential(*(nn.Linear(128, 128) for _ in range(12))).to(dtype)
            optimizer = TABLE[name](model.parameters())

            def export():
                with optimizer.averaged(model):
                    torch.save(model.state_dict(), tmp_path / f"model-{rank}.pt")

            for param in model.parameters():
                param.grad = torch.full_like(param, rank)
            step = meter.peak_during(lambda: [optimizer.step() for _ in range(3)])
            save = partial(pdopt.save_checkpoint, tmp_path, model, optimizer)
            peak = max(meter.peak_during(save), meter.peak_during(export))
            size = sum(param.nbytes for param in model.parameters())
            assert peak <= step + size < meter.peak_during(optimizer.state_dict)

    monkeypatch.setattr(_device, "on_host", lambda device: False)
    monkeypatch.setattr(_device, "chunk_size", lambda *_: 1 << 15)  # a large model's share
    pdopt.simulate(agent, 2)


def restart_with_everything(directory, rank):
    """Deflation's state, a frozen base and files that were written after a failure."""
    model, _ = adapted(seed=1)
    optimizer = pdopt.PairwiseAdamW(model.parameters(), deflation=4)
    pdopt.load_checkpoint(directory, model, optimizer)
    loaded = copy.deepcopy(optimizer.state_dict()["state"])
    return wide.train(model, optimizer, rank, 3), loaded


def test_the_sample_of_every_new_kind_of_state_still_loads(tmp_path):
    shutil.unpack_archive(RELEASED / "3-deflation-base-rescue.zip", tmp_path)
    with pytest.warns(UserWarning, match="Restarting at step"):
        continued = pdopt.simulate(partial(restart_with_everything, tmp_path), 2)
    continued, loaded = zip(*continued, strict=True)
    # That version misjudged the second moment, so the steps now differ a little.
    torch.testing.assert_close(continued, torch.load(tmp_path / "continued.pt"), atol=1e-3, rtol=0)
    files = sorted(tmp_path.glob("step-*"))
    saved = [torch.load(path)["optimizer"]["state"] for path in files]
    for index, entry in saved[0].items():
        for key in entry.keys() - {"joined"}:
            mean = sum(state[index][key] for state in saved) / len(saved)
            torch.testing.assert_close(loaded[0][index][key], mean)


@pytest.mark.parametrize(("asks", "step"), [(False, 2), (True, 5)])
def test_a_save_that_loses_a_peer_yields_to_the_whole_one_unless_asked_again(asks, step, tmp_path):
    def agent(rank):
        model, optimizer = fresh("SPPDM")
        train(model, optimizer, rank, 2)
        pdopt.save_checkpoint(tmp_path, model, optimizer, at=2)
        train(model, optimizer, rank, 2 + rank)
        if rank == 1:
            with pytest.raises(pdopt.PeerError):
                pdopt.save_checkpoint(tmp_path, model, optimizer, at=5)
            if asks:
                pdopt.save_checkpoint(tmp_path, model, optimizer, at=5)

    pdopt.simulate(agent, 2)
    with pytest.warns(UserWarning, match="cannot resume exactly" if asks else "step 5 was not"):
        extras = pdopt.simulate(lambda _: pdopt.load_checkpoint(tmp_path, *fresh("SPPDM")), 2)
    assert extras == [{"at": step}] * 2
