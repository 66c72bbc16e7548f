import io
import shutil
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from support.launch import processes, simulated_outcomes
from support.saving import RELEASED, finish, fresh, is_narrow, resume, save_at
from support.table import (
    ALL,
    CONNECTED,
    ON_GRAPHS,
    TABLE,
    WITH_DUALS,
    WITH_OWN_MODELS,
    WORLD,
    Net,
    assert_duals_cancel,
    duals,
    in_turn,
    train,
    weights,
    with_variants,
)
from torch.distributed.checkpoint._nested_dict import flatten_state_dict
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_pdopt as pdopt


def resumed_step(directory, rank):
    return pdopt.load_checkpoint(directory, *fresh("SPPDM"))["at"]


@pytest.mark.usefixtures("nccl_rules")
@pytest.mark.parametrize(
    ("name", "step", "dtype"),
    [
        *((name, 5, torch.float32) for name in ALL),
        *(
            (name, *at)
            for name, at in with_variants(ALL, [(0, torch.float32), (4, torch.bfloat16)])
        ),
    ],
)
def test_resumes_bit_for_bit(name, step, dtype, tmp_path):
    def where(rank):
        return tmp_path if name in CONNECTED else tmp_path / str(rank)

    expected = pdopt.simulate(
        lambda rank: save_at(where(rank), [step], name, rank, dtype=dtype), WORLD
    )
    resumed = pdopt.simulate(lambda rank: resume(where(rank), name, rank, dtype=dtype), WORLD)
    torch.testing.assert_close(resumed, expected, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variant"),
    with_variants(ALL, ["optimizer first", "saved in eval mode", "unfrozen later"]),
)
def test_state_dict_round_trip(name, variant):
    def agent(rank):
        model = Net()
        model.body.requires_grad_(variant != "unfrozen later")
        optimizer = TABLE[name](model.parameters())
        train(model, optimizer, rank, 3)
        model.body.requires_grad_(True)
        train(model, optimizer, rank, 3)
        if variant == "saved in eval mode":
            optimizer.eval()
        torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
        optimizer.train()
        expected = finish(model, optimizer, rank)

        model = Net(seed=7)
        targets = [model, TABLE[name](model.parameters())]
        loads = list(
            zip(targets, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True)
        )
        for target, state in reversed(loads) if variant == "optimizer first" else loads:
            target.load_state_dict(state)
        torch.testing.assert_close(finish(*targets, rank), expected, atol=0, rtol=0)

    pdopt.simulate(agent, WORLD)


def restart(directory, name, rank, **options):
    model, optimizer = fresh(name, seed=rank, **options)
    pdopt.load_checkpoint(directory, model, optimizer)
    start = weights(model)
    assert not duals(optimizer).any()
    train(model, optimizer, rank % WORLD, 5)
    return start, duals(optimizer)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change"),
    with_variants(
        in_turn(WITH_OWN_MODELS, 2), ["more ranks", "fewer ranks", "graph", "rank 0 alone"]
    ),
)
def test_restarts_from_a_sound_point(name, change, tmp_path):
    pdopt.simulate(partial(save_at, tmp_path, [4], name), WORLD)
    world_size = WORLD + {"more ranks": 1, "fewer ranks": -1}.get(change, 0)
    options = {"topology": "path"} if change == "graph" and name in ON_GRAPHS else {}
    if world_size == WORLD and not options:
        for path in tmp_path.glob("*-rank-[12]-*"):
            path.unlink()
    with pytest.warns(UserWarning, match="Restarting at step 4 from the mean weights"):
        results = pdopt.simulate(partial(restart, tmp_path, name, **options), world_size)
    saved = [torch.load(path)["model"].values() for path in tmp_path.iterdir()]
    mean = torch.stack([torch.cat([v.flatten() for v in values]) for values in saved]).mean(dim=0)
    for start, _ in results:
        torch.testing.assert_close(start.float(), mean)
    if name in WITH_DUALS:
        assert_duals_cancel(dual for _, dual in results)


@pytest.fixture
def saved(tmp_path):
    """A directory with complete checkpoints of steps 2, 4 and 6."""
    pdopt.simulate(partial(save_at, tmp_path / "run", [2, 4, 6], "SPPDM"), WORLD)
    return tmp_path / "run"


def file_of(directory, step, rank):
    return directory / f"step-{step:09d}-rank-{rank}-of-{WORLD}.pt"


def test_ranks_agree_on_the_newest_complete_step(saved):
    file_of(saved, 6, 2).rename(file_of(saved, 6, 2).with_suffix(".partial"))
    (saved / "step-notes.txt").touch()
    assert pdopt.simulate(partial(resumed_step, saved), WORLD) == [4] * WORLD


def test_files_of_different_attempts_are_not_mixed(saved, tmp_path):
    pdopt.simulate(partial(save_at, tmp_path / "other", [6], "SPPDM", seed=1), WORLD)
    shutil.copy(file_of(tmp_path / "other", 6, 1), saved)
    with pytest.warns(UserWarning, match="different runs"):
        assert pdopt.simulate(partial(resumed_step, saved), WORLD) == [4] * WORLD


def flip_a_weight(path):
    data = path.read_bytes()
    at = data.index(torch.load(path)["model"]["head.weight"].numpy().tobytes())
    path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:2000]),
    "damaged": flip_a_weight,
    "not a checkpoint": lambda path: path.write_text("hello"),
    "not written by save_checkpoint": lambda path: torch.save({"weights": 1}, path),
}
MISFITS = {
    "has format 99": lambda path: torch.save(
        {**torch.load(path), "torch_pdopt_checkpoint": 99}, path
    ),
    "another model": lambda path: torch.save({**torch.load(path), "model": {}}, path),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_file_is_named_and_passed_over(saved, cause):
    DAMAGE[cause](file_of(saved, 6, 1))
    with pytest.warns(UserWarning, match=f"{file_of(saved, 6, 1).name}.*{cause}"):
        assert pdopt.simulate(partial(resumed_step, saved), WORLD) == [4] * WORLD


@pytest.mark.parametrize("cause", [*MISFITS, "truncated"])
def test_a_misfit_or_a_total_loss_is_named_on_every_rank(saved, cause):
    for path in [file_of(saved, 6, 0)] if cause == "has format 99" else saved.iterdir():
        {**DAMAGE, **MISFITS}[cause](path)
    for error in simulated_outcomes(partial(resumed_step, saved), WORLD):
        assert isinstance(error, ValueError)
        assert file_of(saved, 6, 0).name in str(error)
        assert cause in str(error)


@pytest.mark.parametrize("name", WITH_OWN_MODELS)
def test_rank_0s_state_on_every_rank_forces_a_restart(name):
    def agent(rank):
        model, optimizer = fresh(name)
        train(model, optimizer, rank, 3)
        optimizer.load_state_dict(pdopt.agents.gather(optimizer.state_dict())[0])
        assert not duals(optimizer).any()
        return weights(model)

    with pytest.warns(UserWarning, match="from rank 0's weights.*duals start from zero"):
        assert torch.equal(*pdopt.simulate(agent, 2))


def test_another_methods_checkpoint_changes_nothing(saved):
    def agent(rank):
        model, optimizer = fresh("PDAdam", seed=3)
        with pytest.raises(ValueError, match="saved by SPPDM, not by PDAdam"):
            pdopt.load_checkpoint(saved, model, optimizer)
        with pytest.raises(ValueError, match="not the state_dict of a torch_pdopt optimizer"):
            optimizer.load_state_dict(torch.optim.SGD(model.parameters()).state_dict())
        return weights(model)

    assert torch.equal(pdopt.simulate(agent, WORLD)[1], weights(Net(seed=3)))


def test_no_checkpoint_and_an_interrupted_first_save(tmp_path):
    with pytest.raises(FileNotFoundError, match="holds no checkpoint"):
        resumed_step(tmp_path / "absent", 0)
    pdopt.simulate(partial(save_at, tmp_path, [2], "SPPDM"), WORLD)
    file_of(tmp_path, 2, 2).unlink()
    with pytest.warns(UserWarning, match="no node has a sound file of rank 2"):
        assert pdopt.simulate(partial(resumed_step, tmp_path), WORLD) == [2] * WORLD


def test_an_extra_that_could_not_be_loaded_is_refused(tmp_path):
    with pytest.raises(TypeError, match="where="):
        pdopt.save_checkpoint(tmp_path, *fresh("SPPDM"), where=tmp_path)
    assert not list(tmp_path.iterdir())


def test_pruning_counts_complete_checkpoints_only(saved):
    file_of(saved, 6, 0).unlink()
    pdopt.prune_checkpoints(saved, keep=1)
    assert sorted(int(path.name.split("-")[1]) for path in saved.iterdir()) == [4, 4, 4, 6, 6]


def through_distributed_checkpoint(directory, rank):
    def nested(model, optimizer):
        return {
            f"rank{rank}": dict(
                zip(["model", "optimizer"], get_state_dict(model, optimizer), strict=True)
            )
        }

    pairs = []
    for name in ("PairwiseAdamW", "SPPDM-one-peer-4-bits", "PDAdam", "NESTTE"):
        model, optimizer = fresh(name)
        train(model, optimizer, rank, 5)
        dcp.save(nested(model, optimizer), checkpoint_id=directory / name)
        torch.manual_seed(rank)
        expected = finish(model, optimizer, rank)
        model, optimizer = fresh(name, seed=7)
        dcp.load(state := nested(model, optimizer), checkpoint_id=directory / name)
        own = state[f"rank{rank}"]
        set_state_dict(
            model, optimizer, model_state_dict=own["model"], optim_state_dict=own["optimizer"]
        )
        torch.manual_seed(rank)
        pairs.append((finish(model, optimizer, rank), expected))
    return pairs


def test_torch_distributed_checkpoint_with_a_key_per_rank(tmp_path):
    for pairs in processes(partial(through_distributed_checkpoint, tmp_path), WORLD):
        torch.testing.assert_close(*zip(*pairs, strict=True), atol=0, rtol=0)


each_sample = pytest.mark.parametrize(
    "directory", sorted(RELEASED.glob("*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)


@each_sample
def test_a_template_asks_for_no_key_that_released_states_lack(directory):
    """``torch.distributed.checkpoint`` loads into a fresh ``state_dict``, key by key."""
    template = pdopt.simulate(
        lambda rank: fresh(directory.name, narrow=is_narrow(directory))[1].state_dict(), 2
    )[0]
    saved = torch.load(next(directory.glob("*-rank-0-*")))["optimizer"]
    assert flatten_state_dict(template)[0].keys() == flatten_state_dict(saved)[0].keys()


def assert_loads_whole(directory, rank):
    model, optimizer = fresh(directory.name, narrow=is_narrow(directory))
    pdopt.load_checkpoint(directory, model, optimizer)
    saved = torch.load(next(directory.glob(f"*-rank-{rank}-*")))
    loaded = model.state_dict(), optimizer.state_dict()["state"]
    torch.testing.assert_close(
        loaded, (saved["model"], saved["optimizer"]["state"]), atol=0, rtol=0
    )


@pytest.mark.filterwarnings("error")
@each_sample
def test_released_formats_still_resume(directory):
    """Never rewrite these files: add a directory for a new format."""
    resumed = pdopt.simulate(
        partial(resume, directory, directory.name, narrow=is_narrow(directory)), 2
    )
    expected = torch.load(directory / "continued.pt")
    continued = [weights for weights, _ in resumed]
    if "PairwiseAdamW" in directory.name or "delayed" in directory.name:
        # Those versions misjudged the second moment or a late round, so the steps now differ.
        pdopt.simulate(partial(assert_loads_whole, directory), 2)
        saved = torch.load(next(directory.glob("*-rank-0-*")))["model"].values()
        start = torch.cat([tensor.flatten() for tensor in saved])
        assert (continued[0] - expected[0]).norm() < 0.25 * (expected[0] - start).norm()
    else:
        torch.testing.assert_close(continued, expected, atol=1e-4, rtol=0)
