"""Every optimizer, through what people's loops really do."""

import warnings
from functools import partial

import pytest
import torch
from support.launch import processes
from support.loops import assert_equals_plain_run, assert_learns, everyone, plain_run
from support.table import (
    ALL,
    ON_GRAPHS,
    TABLE,
    WITH_GRADIENTS,
    WITH_LR,
    WORLD,
    Net,
    in_turn,
    loss_of,
    step,
    train,
    weights,
    with_variants,
)
from torch import nn
from torch.optim import lr_scheduler

import torch_pdopt as pdopt

pytestmark = pytest.mark.usefixtures("nccl_rules")


def run_the_table(rank):
    return [plain_run(name, rank, seed=rank) for name in ALL]


@pytest.mark.slow
def test_real_processes_agree_with_the_simulator_bit_for_bit():
    torch.testing.assert_close(
        processes(run_the_table, WORLD), everyone(run_the_table), atol=0, rtol=0
    )


@pytest.mark.parametrize(
    ("name", "world_size"), [*((name, 1) for name in ALL), *((name, 2) for name in in_turn(ALL, 0))]
)
def test_small_worlds(name, world_size):
    def agent(rank):
        model = Net()
        # The table's rates suit three agents.
        rates = {"ZONES": {"lr": 0.02}}
        train(model, TABLE[name](model.parameters(), **rates.get(name, {})), rank, 30)
        return on_everyones_data(model)

    def on_everyones_data(model):
        return sum(loss_of(model, rank) for rank in range(world_size))

    assert max(pdopt.simulate(agent, world_size)) < 0.8 * on_everyones_data(Net())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtypes"),
    with_variants(in_turn(ALL, 1), ["bfloat16 bfloat16", "float16 float16", "bfloat16 float32"]),
)
def test_narrow_and_mixed_dtypes(name, dtypes):
    def agent(rank):
        model = Net()
        for layer, dtype in zip((model.body, model.head), dtypes.split(), strict=True):
            layer.to(getattr(torch, dtype))
        optimizer = TABLE[name](model.parameters())
        train(model, optimizer, rank, 25)
        optimizer.load_state_dict(optimizer.state_dict())
        tensors = [
            v for entry in optimizer.state.values() for v in entry.values() if torch.is_tensor(v)
        ]
        assert {tensor.dtype for tensor in tensors} == {torch.float32}
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.parametrize("name", in_turn(ALL, 2))
def test_autocast(name):
    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.parameters())
        train(model, optimizer, rank, 25, torch.autocast("cpu")(loss_of))
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.slow
@pytest.mark.parametrize("overflow", [False, True])
@pytest.mark.parametrize(("name", "clip"), with_variants(in_turn(WITH_GRADIENTS, 0), [False, True]))
def test_grad_scaler(name, overflow, clip):
    def agent(rank):
        model, scaler = Net(), torch.amp.GradScaler("cpu", init_scale=1024)
        optimizer = TABLE[name](model.parameters())
        for index in range(25 if overflow else 8):
            optimizer.zero_grad()
            scaler.scale(loss_of(model, rank)).backward()
            if overflow and rank == 1 and index in (0, 5):
                model.head.bias.grad[0] = torch.inf
            if clip:
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(model.parameters(), 100.0)
            scaler.step(optimizer)
            scaler.update()
        assert scaler.get_scale() == (256 if overflow and rank == 1 else 1024)
        optimizer.close()
        return (model, optimizer) if overflow else weights(model)

    (assert_learns if overflow else assert_equals_plain_run)(name, agent)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_GRADIENTS)
def test_gradient_accumulation(name):
    def agent(rank):
        model = Net().double()
        optimizer = TABLE[name](model.parameters())
        for _ in range(8):
            optimizer.zero_grad(set_to_none=False)
            for half in (slice(8), slice(8, 16)):
                (loss_of(model, rank, half) / 2).backward()
            optimizer.step()
        optimizer.close()
        return weights(model)

    assert_equals_plain_run(name, agent, atol=1e-9, prepare=nn.Module.double)


SCHEDULERS = {
    "warm-up from zero": lambda o: lr_scheduler.LambdaLR(o, lambda step: min(step / 5, 1)),
    "restarts": lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 10),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(
        o,
        o.defaults["lr"],
        41,
        cycle_momentum=bool({"momentum", "betas"} & o.defaults.keys()),
        max_momentum=0.9,
    ),
    "plateau on one rank": lambda o: lr_scheduler.ReduceLROnPlateau(o, factor=0.5, patience=8),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "schedule"),
    [
        (name, "restarts" if name == "ScalarZONE" else schedule)  # Its ranks must have one rate.
        for name, schedule in with_variants(in_turn(WITH_LR, 1), SCHEDULERS)
    ],
)
def test_schedulers(name, schedule):
    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.parameters())
        scheduler = SCHEDULERS[schedule](optimizer)
        for index in range(40):
            step(model, optimizer, rank)
            scheduler.step(*[1.0 if rank == 1 else 0.9**index] * schedule.startswith("plateau"))
        if schedule.startswith("plateau"):
            assert (optimizer.param_groups[0]["lr"] < optimizer.defaults["lr"]) == (rank == 1)
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(WITH_LR) & set(ON_GRAPHS)))
def test_duals_cancel_when_one_rank_has_a_larger_peak_rate(name):
    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.parameters())
        optimizer.param_groups[0]["lr"] *= 1 + rank / 4
        train(model, optimizer, rank, 25)
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.slow
@pytest.mark.usefixtures("nccl_rules")
@pytest.mark.parametrize("name", ALL)
def test_two_optimizers_in_one_process(name):
    def agent(rank):
        first, second = Net(), Net(seed=1).double()
        pair = [
            (first, TABLE[name](first.parameters())),
            (second, TABLE["SPPDM"](second.parameters())),
        ]
        for model, optimizer in pair * 8:
            step(model, optimizer, rank)
        pair[0][1].close()
        return weights(first)

    assert_equals_plain_run(name, agent)


@pytest.mark.parametrize("name", ALL)
def test_compiled_model(name):
    prepare = partial(torch.compile, backend="aot_eager")
    assert_equals_plain_run(name, partial(plain_run, name, prepare=prepare), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_looking_does_not_disturb_training(name):
    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.parameters())
        for _ in range(8):
            step(model, optimizer, rank)
            with optimizer.averaged(model):
                optimizer.consensus_error()
            if rank == 1:
                optimizer.eval()
                optimizer.state_dict()
                optimizer.train()
        optimizer.close()
        return weights(model)

    assert_equals_plain_run(name, agent)


def warnings_with_and_without_ddp(rank):
    found = []
    for wrap in (lambda model: model, nn.parallel.DistributedDataParallel):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            plain_run("SPPDM", rank, prepare=wrap)
        found.append(any("remove the wrapper" in str(warning.message) for warning in caught))
    return found


def test_ddp_wrapper_gets_a_warning():
    assert processes(warnings_with_and_without_ddp, 2) == [[False, True]] * 2
