"""``step_in_backward=True`` is the same iteration, sooner; and what it cannot do, it refuses."""

import contextlib
import gc
import math
from functools import partial

import pytest
import torch
from support import wide
from support.launch import processes, simulated_outcomes
from support.memory import Recorder
from support.table import assert_duals_cancel, duals
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchvision.models import resnet50

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt._core.pairwise import layout

SGD = partial(pdopt.PairwiseSGD, lr=0.05, momentum=0.9, weight_decay=0.01, compressor=None)
ADAMW = partial(pdopt.PairwiseAdamW, lr=0.01, compressor=None)
SETTINGS = [{}, {"deflation": 4, "rounds": 2}, {"deflation": 4, "interval": 3}]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(_device, "chunk_size", lambda *_: 512)


def twelve_steps(model, optimizer, rank):
    return wide.train(model, optimizer, rank, 12)


def both_ways(method, rank, train=twelve_steps, build=wide.network):
    return [
        train(model := build(), method(model.parameters(), step_in_backward=early), rank)
        for early in (False, True)
    ]


def every_setting(rank):
    _device.chunk_size = lambda *_: 512  # the fixture does not reach a real process
    return [both_ways(partial(m, **each), rank) for m in (SGD, ADAMW) for each in SETTINGS]


def assert_all_agree(per_rank):
    for late, early in (pair for pairs in per_rank for pair in pairs):
        torch.testing.assert_close(early, late, atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("nccl_rules")
@pytest.mark.parametrize("on_host", [True, False])
def test_the_weights_agree(on_host, monkeypatch):
    monkeypatch.setattr(_device, "on_host", lambda device: on_host)
    assert_all_agree(pdopt.simulate(every_setting, 3))


@pytest.mark.slow
def test_the_weights_agree_over_gloo():
    assert_all_agree(processes(every_setting, 3))


def test_the_last_layers_leave_while_the_first_has_no_gradient_yet():
    def agent(rank):
        model = wide.network()
        kinds = [[p for p in model.parameters() if p.ndim == n] for n in (4, 1, 2)]
        optimizer = SGD([{"params": kind} for kind in kinds], model=model, step_in_backward=True)
        wide.train(model, optimizer, rank, 2)
        sent = [optimizer.stats.bytes_sent]
        model[0].weight.register_hook(lambda _: sent.append(optimizer.stats.bytes_sent))
        wide.train(model, optimizer, rank, 1)
        return (sent[1] - sent[0]) / (optimizer.stats.bytes_sent - sent[0])

    assert min(pdopt.simulate(agent, 2)) > 0.7


class Awkward(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.body, self.reentrant = wide.network(), reentrant
        self.extra = nn.Linear(9, 9).double()
        self.body[6].weight = self.body[4].weight

    def forward(self, inputs):
        hidden = checkpoint(self.body[3:7], self.body[:3](inputs), use_reentrant=self.reentrant)
        outputs = self.body[7:](hidden)
        return self.extra(outputs) if pdopt.agents.rank() else outputs


def accumulate(model, optimizer, rank):
    for step in range(5):
        optimizer.zero_grad()
        with optimizer.no_sync():
            wide.loss(model, rank, step).backward()
        wide.loss(model, rank, step + 9).backward()
        pdopt.agents.gather(step)  # as when logging the loss
        optimizer.step()
    return wide.train(model, optimizer, rank, 0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_accumulation_tied_weights_checkpointing_and_an_unused_layer(reentrant):
    agent = partial(both_ways, ADAMW, train=accumulate, build=partial(Awkward, reentrant))
    assert_all_agree([pdopt.simulate(agent, 3)])


def scaled(model, optimizer, rank):
    optimizer.zero_grad()
    (scaler := torch.amp.GradScaler("cpu")).scale(wide.loss(model, rank)).backward()
    scaler.step(optimizer)


def with_(between):
    def take_step(model, optimizer, rank):
        optimizer.zero_grad()
        wide.loss(model, rank).backward()
        between(model, optimizer)
        optimizer.step()

    return take_step


MISUSES = {
    "clipping": (with_(lambda m, _: nn.utils.clip_grad_norm_(m.parameters(), 99)), "clipped"),
    "through .data": (with_(lambda m, _: m[8].weight.grad.data.clamp_(0)), "edited"),
    "zeroing": (with_(lambda _, optimizer: optimizer.zero_grad()), "zeroed"),
    "weights": (with_(lambda m, _: m[8].weight.detach().mul_(0.9)), "weights cannot"),
    "lr": (with_(lambda _, o: o.param_groups[0].update(lr=1)), "lr and the other settings"),
    "second pass": (with_(lambda m, _: wide.loss(m, 0).backward()), "no_sync"),
    "scaler": (scaled, "GradScaler"),
}


@pytest.mark.parametrize("earlier_steps", [0, 3])
@pytest.mark.parametrize("misuse", MISUSES)
def test_what_cannot_work_is_refused_by_name(misuse, earlier_steps):
    take_step, words = MISUSES[misuse]

    def agent(rank):
        model = wide.network()
        optimizer = SGD(model.parameters(), step_in_backward=True)
        wide.train(model, optimizer, rank, earlier_steps)
        before = model[4].weight.clone()
        with pytest.raises(RuntimeError, match=f"step_in_backward.*{words}"):
            take_step(model, optimizer, rank)
        assert earlier_steps or torch.equal(model[4].weight, before)

    pdopt.simulate(agent, 2)


def test_a_nan_reaches_neither_the_state_nor_a_neighbour():
    def agent(rank):
        model = wide.network()
        optimizer = ADAMW(model.parameters(), step_in_backward=True, deflation=4)
        wide.train(model, optimizer, rank, 3)
        if rank == 0:
            poisoned = model[4].weight.register_hook(lambda gradient: gradient * torch.nan)
            with poisoned, pytest.raises(RuntimeError, match="gradient of step 4 is not finite"):
                wide.train(model, optimizer, rank, 1)
        assert wide.train(model, optimizer, rank, 2 + rank).isfinite().all()
        state = [v for e in optimizer.state.values() for v in e.values() if torch.is_tensor(v)]
        assert all(tensor.isfinite().all() for tensor in state)

    pdopt.simulate(agent, 2)


def test_a_step_under_way_is_not_taken_for_a_whole_state():
    model = wide.network()
    wide.train(model, optimizer := SGD(model.parameters(), step_in_backward=True), 0, 2)
    with pytest.raises(RuntimeError, match=r"call step\(\) first"):
        with_(lambda _, optimizer: optimizer.state_dict())(model, optimizer, 0)


@pytest.mark.parametrize("ending", ["closed", "dropped"])
def test_the_hooks_end_with_the_optimizer(ending):
    model = wide.network()
    before = wide.train(model, optimizer := SGD(model.parameters(), step_in_backward=True), 0, 2)
    if ending == "closed":
        optimizer.close()
    else:
        del optimizer
        gc.collect()
    for _ in range(2):
        wide.loss(model, 0).backward()
    assert torch.equal(wide.train(model, None, 0, 0), before)


def test_the_ranks_must_agree():
    errors = simulated_outcomes(lambda r: SGD(wide.network().parameters(), step_in_backward=r), 2)
    assert all("step_in_backward" in str(error) for error in errors)


@pytest.mark.parametrize("why", ["eval mode", "averaged", "a newer optimizer"])
def test_a_backward_pass_for_another_purpose_moves_nothing(why):
    def agent(rank):
        model = wide.network()
        wide.train(
            model, optimizer := SGD(model.parameters(), model=model, step_in_backward=True), rank, 3
        )
        model.train(why != "eval mode")
        if why == "a newer optimizer":
            SGD(model.parameters())
        with optimizer.averaged() if why == "averaged" else contextlib.nullcontext():
            before = wide.train(model, None, rank, 0)
            for _ in range(2):
                wide.loss(model, rank).backward()
            assert torch.equal(wide.train(model, None, rank, 0), before)
        assert not torch.equal(wide.train(model.train(), optimizer, rank, 2), before)

    pdopt.simulate(agent, 2)


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("retries", [False, True])
def test_a_loop_goes_on_after_a_backward_pass_that_was_cut_short(retries, on_host, monkeypatch):
    def out_of_memory(_):
        raise torch.OutOfMemoryError

    def agent(rank):
        model = wide.network()
        wide.train(model, optimizer := SGD(model.parameters(), step_in_backward=True), rank, 3)
        optimizer.zero_grad()
        if rank == 0:
            with (
                model[2].weight.register_hook(out_of_memory),
                pytest.raises(torch.OutOfMemoryError),
            ):
                wide.loss(model, rank).backward()
            with pytest.warns(UserWarning, match="cut short"):
                optimizer.zero_grad()
        if rank or retries:
            wide.loss(model, rank).backward()
        optimizer.step()
        wide.train(model, optimizer, rank, 5)
        return duals(optimizer)

    monkeypatch.setattr(_device, "on_host", lambda device: on_host)
    assert_duals_cancel(pdopt.simulate(agent, 2))


def test_on_a_gpu_a_late_error_comes_from_step_and_the_loop_goes_on(monkeypatch):
    monkeypatch.setattr(_device, "on_host", lambda device: False)
    model, raised = wide.network(), []
    optimizer = SGD(model.parameters(), step_in_backward=True)
    for step in range(9):
        optimizer.zero_grad()
        (wide.loss(model, 0) * (torch.nan if step == 2 else 1)).backward()
        try:
            optimizer.step()
        except FloatingPointError as error:
            raised.append(str(error))
    assert [text[:22] for text in raised] == ["the gradient of step 3"]
    assert wide.train(model, optimizer, 0, 1).isfinite().all()


def test_on_a_gpu_most_of_resnet_50_leaves_early_in_few_operators(monkeypatch):
    """With an eighth of its channels, and chunks to match."""

    def agent(early, rank):
        params = [torch.zeros(shape, requires_grad=True) for shape in shapes]
        optimizer = pdopt.PairwiseSGD(params, momentum=0.9, step_in_backward=early)
        for _ in range(2):
            start = optimizer.stats.bytes_sent
            with Recorder() as recorder:
                for param in reversed(params):
                    hidden, param.grad = optimizer.stats.bytes_sent, gradients[param.shape]
                    for hook in (param._post_accumulate_grad_hooks or {}).values():
                        hook(param)
                optimizer.step()
        late = (optimizer.stats.bytes_sent - hidden) / (optimizer.stats.bytes_sent - start)
        return late, recorder.calls.total()

    with torch.device("meta"):
        shapes = [
            [-(-n // 8) if at < 2 else n for at, n in enumerate(p.shape)]
            for p in resnet50().parameters()
        ]
    gradients = {torch.Size(shape): torch.ones(shape) for shape in shapes}
    total = sum(map(math.prod, shapes))
    monkeypatch.setattr(_device, "on_host", lambda device: False)
    monkeypatch.setattr(layout, "_SMALLEST_CHUNK", 1 << 14)
    monkeypatch.setattr(_device, "chunk_size", lambda *_: 1 << 18)
    late, operators = pdopt.simulate(partial(agent, True), 2)[0]
    monkeypatch.setattr(_device, "chunk_size", lambda *_: total // 8)
    assert late < 0.2
    assert operators < 2 * pdopt.simulate(partial(agent, False), 2)[0][1]
