"""A load takes the newest state that is complete, sound and fits, whatever came before."""

import contextlib
import math
import random
import warnings
from functools import partial

import pytest
import torch
from support.launch import simulated_outcomes
from support.table import Net, train, weights

import torch_pdopt as pdopt
from torch_pdopt.checkpoint._choice import Copy, File, choose
from torch_pdopt.checkpoint._files import Save

RANKS = 3
RESCUE = {"is_rescue": True, "is_requested": True}


def files(step, ranks=range(RANKS), run="a", peak=1.0, **facts):
    save = Save(step, RANKS)
    return [File(Copy(r, save.name(r), [0]), save, run, peak=peak, **facts) for r in ranks]


@pytest.mark.parametrize(
    ("newer", "step", "ranks", "reason"),
    [
        ([files(9)], 9, 3, None),
        ([files(9, [0, 1])], 5, 3, "step 9 was not saved whole"),
        ([files(9, [0], **RESCUE), files(8, [2], **RESCUE)], 9, 2, None),
        ([files(9, [0], **RESCUE), files(8, [2], "b", **RESCUE)], 9, 1, None),
        ([files(9, [0, 1]) + files(9, [2], is_finite=False)], 5, 3, "step 9 holds values that"),
        ([files(9, peak=1e3, **RESCUE)], 5, 3, "step 9 has exploded"),
        ([files(9, peak=30, **RESCUE)], 9, 3, None),
        ([files(9, is_finite=False, **RESCUE), files(7, [1], "b", **RESCUE)], 7, 1, "not finite"),
    ],
)
def test_the_rule(newer, step, ranks, reason):
    state, passed_over = choose([*newer, files(5), files(1)], RANKS)
    assert (state.save.step, len(state.files)) == (step, ranks)
    assert [reason in text for text in passed_over] == [True] * bool(reason)


def test_the_listing_is_read_only_as_far_as_needed():
    listing = iter([files(9, [0]), files(5), files(1)])
    assert choose(listing, RANKS).state.save.step == 5
    assert next(listing) == files(1)


def build():
    model = Net(narrow=True)
    return model, pdopt.PairwiseSGD(model.parameters(), lr=0.01, momentum=0.5)


def load(directory, rank, **options):
    model, optimizer = build()
    step = pdopt.load_checkpoint(directory, model, optimizer, **options)["at"]
    state = [v for entry in optimizer.state.values() for v in entry.values() if torch.is_tensor(v)]
    assert weights(model).isfinite().all() and all(value.isfinite().all() for value in state)
    return step


def attempt(directory, events, rank):
    """One life of a job. Returns the last step that every rank saved whole and sound."""
    (model, optimizer), step, safe = build(), 0, None
    with contextlib.suppress(FileNotFoundError, ValueError):
        step = pdopt.load_checkpoint(directory, model, optimizer)["at"]
    for kind, savers, broken, keep in events:
        train(model, optimizer, rank, 1)
        step += 1
        pdopt.agents.gather(None)
        if rank in broken:
            spoilt = optimizer.state[model.head.bias]["dual"] if step % 2 else model.head.bias
            spoilt.data[0] = math.nan
        if kind == "rescue" and rank in savers:
            guard = pdopt.save_on_failure(directory, model, optimizer, partial(dict, at=step))
            with contextlib.suppress(pdopt.PeerError), guard:
                raise pdopt.PeerError("lost")
        elif rank in savers:
            pdopt.save_checkpoint(directory, model, optimizer, at=step)
        if kind == "save" and len(savers) == RANKS and not broken:
            safe = step
        if keep:
            pdopt.prune_checkpoints(directory, keep)
    return safe


def random_events(chance):
    def some_ranks():
        return chance.sample(range(RANKS), chance.randint(1, RANKS))

    def event(kind, broken=()):
        savers = range(RANKS) if chance.random() < 0.6 else some_ranks()
        return kind, savers, broken, chance.choice([0, 1, 1, 2])

    ending = event(chance.choice(["save", "rescue"]), some_ranks() if chance.random() < 0.5 else ())
    return [*(event("save") for _ in range(chance.randint(0, 2))), ending]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_no_history_loses_a_complete_and_sound_save(seed, tmp_path):
    chance = random.Random(seed)
    safe = pdopt.simulate(partial(attempt, tmp_path, [("save", range(RANKS), (), 0)]), RANKS)[0]
    for _ in range(6):
        newest = pdopt.simulate(partial(attempt, tmp_path, random_events(chance)), RANKS)[0]
        safe = max(safe, newest or 0)
        (step,) = set(pdopt.simulate(partial(load, tmp_path), RANKS))
        assert step >= safe


def fail_after(directory, change, rank):
    """Saves at steps 2 and 4, and is rescued at step 5 or 6."""
    (model, optimizer), step = build(), 0
    guard = pdopt.save_on_failure(directory, model, optimizer, lambda: {"at": step})
    with contextlib.suppress(RuntimeError, pdopt.PeerError), guard:
        while step < 5:
            train(model, optimizer, rank, 1)
            step += 1
            if step % 2 == 0:
                pdopt.save_checkpoint(directory, model, optimizer, at=step)
        change(model, optimizer, rank)
        raise RuntimeError("the run has failed")


def explode(model, optimizer, rank):
    model.head.weight.data.mul_(1e4)


def overflow(model, optimizer, rank):
    model.head.weight.data[0, 0] = -math.inf if rank == 1 else 0


def add_a_group(model, optimizer, rank):
    optimizer.add_param_group({"params": [torch.zeros(2, requires_grad=True)]})


@pytest.mark.parametrize(
    ("change", "reason"),
    [(explode, "has exploded"), (overflow, "not finite"), (add_a_group, "does not fit")],
)
def test_a_bad_rescue_neither_outranks_nor_displaces_the_last_save(change, reason, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        pdopt.simulate(partial(fail_after, tmp_path, change), RANKS)
    pdopt.prune_checkpoints(tmp_path, keep=1)
    assert {path.name[5:14] for path in tmp_path.iterdir()} == {"000000004", "000000005"}
    with pytest.warns(UserWarning, match=f"{reason}.*passing it over"):
        assert pdopt.simulate(partial(load, tmp_path), RANKS) == [4] * RANKS


@pytest.mark.filterwarnings("ignore:cannot resume exactly")
def test_a_rescue_loads_although_only_some_ranks_had_taken_on_a_thawed_layer(tmp_path):
    def fail(rank):
        model = Net(narrow=True)
        model.body.requires_grad_(False)
        optimizer = pdopt.PairwiseSGD(model.parameters(), lr=0.01, momentum=0.5)
        guard = pdopt.save_on_failure(tmp_path, model, optimizer, lambda: {"at": 3})
        with contextlib.suppress(RuntimeError, pdopt.PeerError), guard:
            train(model, optimizer, rank, 3)
            model.body.requires_grad_(True)
            if rank == 1:
                raise RuntimeError("out of memory")
            train(model, optimizer, rank, 3)

    pdopt.simulate(fail, RANKS)
    assert pdopt.simulate(partial(load, tmp_path), RANKS) == [3] * RANKS


def test_a_step_can_be_chosen(tmp_path):
    pdopt.simulate(partial(fail_after, tmp_path, lambda *_: None), RANKS)
    with pytest.warns(UserWarning, match="also holds step 5"):
        assert pdopt.simulate(partial(load, tmp_path, step=2), RANKS) == [2] * RANKS
    for steps, cause in [([3] * RANKS, "no step 3, but only [2, 4, 5]"), ([2, 2, 4], "differ")]:
        errors = simulated_outcomes(lambda rank, s=steps: load(tmp_path, rank, step=s[rank]), RANKS)
        assert all(isinstance(error, ValueError) and cause in str(error) for error in errors)


def test_torchs_optimizers_may_keep_a_mask_in_a_weight(tmp_path):
    model = Net(narrow=True)
    model.head.bias.data[0] = -math.inf
    optimizer = torch.optim.SGD(model.parameters())
    pdopt.save_checkpoint(tmp_path, model, optimizer, step=1)
    assert pdopt.load_checkpoint(tmp_path, model, optimizer) == {"step": 1}
