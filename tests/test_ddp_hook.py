"""``ddp.quantized_hook``: its mean, and DDP's features across real processes."""

import copy
import pickle
from functools import partial
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from support.launch import ROOT, as_if_launched, outcomes, processes, skip_without
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch_pdopt.recipes._training.all_reduce import reduce_with_hook

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt.compress import _rows
from torch_pdopt.ddp import QuantizedState, quantized_hook

GRADIENTS = torch.randn(3, 1000, generator=torch.Generator().manual_seed(0))


def mean_of_many_steps(rank):
    state, param, total = QuantizedState(), torch.zeros(1000), 0
    for _ in range(200):
        param.grad = GRADIENTS[rank].clone()
        reduce_with_hook(state, [param])
        total += param.grad
    return total / 200


def bias():
    return (pdopt.simulate(mean_of_many_steps, 3)[0] - GRADIENTS.mean(0)).std()


@pytest.mark.usefixtures("either_transport")
def test_the_mean_is_unbiased_only_because_it_rounds_at_random():
    assert bias() < 0.012  # One step is off by 0.14.
    with patch.object(_rows.Dither, "noise", lambda _, windows: torch.zeros(len(windows), 256)):
        assert bias() > 0.05


@pytest.mark.parametrize("bits", range(2, 9))
def test_every_width_sends_its_bits_and_keeps_the_peaks(bits):
    def agent(rank):
        (param := torch.zeros(1 << 16)).grad = torch.ones(1 << 16) * (-1) ** torch.arange(1 << 16)
        expected = param.grad.clone()
        reduce_with_hook(state := QuantizedState(bits=bits), [param])
        assert state.bytes_sent == (1 << 16) * (bits + 0.125) / 8
        return (param.grad - expected).abs().max()

    assert max(pdopt.simulate(agent, 2)) < 1e-6  # Peaks lie on a level, and must not wrap round.


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first = nn.Conv2d(4, 32, 2).to(memory_format=torch.channels_last)
        self.layers = nn.ModuleList(nn.Linear(32, 32) for _ in range(4))
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, inputs, skipped=None):
        hidden = self.first(inputs.to(self.scale)).flatten(1)
        for index, layer in enumerate(self.layers):
            hidden = hidden if index == skipped else hidden + layer(hidden.tanh())
        return ((0.9 + self.scale / 10) * hidden).float().square().mean()


def batch(rank, step):
    return (
        torch.randn(8, 4, 2, 2, generator=torch.Generator().manual_seed(100 * step + rank)) + rank
    )


def wrapped(model, state=None, chunk=768, **options):
    """With many buckets, and with chunks that cut across them."""
    _device.chunk_size = lambda *_, **__: chunk
    wrapper = DistributedDataParallel(model, bucket_cap_mb=0.002, **options)
    if state is not None:
        wrapper.register_comm_hook(state, quantized_hook)
    return wrapper


def flat(tensors):
    return torch.cat([tensor.detach().flatten().float() for tensor in tensors])


def train(wrapper, rank, steps):
    for step in steps:
        wrapper.zero_grad()
        wrapper(batch(rank, step)).backward()
        torch.optim.SGD(wrapper.parameters(), lr=0.01).step()
    return flat(wrapper.parameters())


def long_run(folder, rank):
    wrapper = wrapped(model := Network(), state := QuantizedState(), chunk=4352)
    optimizer = torch.optim.SGD(model.parameters())
    train(wrapper, rank, range(70))
    saved_weights = copy.deepcopy(model.state_dict())
    unpickled = pickle.loads(pickle.dumps(state))
    pdopt.save_checkpoint(folder, model, optimizer, step=70, hook=state.state_dict())
    straight = train(wrapper, rank, range(70, 80))
    loaded = QuantizedState(seed=5)
    loaded.load_state_dict(pdopt.load_checkpoint(folder, model, optimizer)["hook"])
    for again in (unpickled, loaded):
        (model := Network()).load_state_dict(saved_weights)
        resumed = train(wrapped(model, again, chunk=4352), rank, range(70, 80))
        assert torch.equal(straight, resumed), "the resumed run differs"
        assert again.step == 80
        assert again.bytes_sent == pytest.approx(state.bytes_sent, rel=0.01)
    assert model(batch(3, 0)) < 0.3 * Network()(batch(3, 0)), "it has not learnt"
    return straight


@pytest.mark.slow
def test_the_ranks_stay_identical_and_a_saved_state_resumes_exactly(tmp_path):
    first, *others = processes(partial(long_run, tmp_path), 3)
    assert all(torch.equal(first, other) for other in others)


def test_the_samples_of_the_state_load():
    state = QuantizedState()
    state.load_state_dict(torch.load(ROOT / "tests/formats/hook-1.pt"))
    older = pickle.loads((ROOT / "tests/formats/hook-pickled.pkl").read_bytes())
    for each in (state, older):
        assert (each.bits, each.seed, each.step, each.bytes_sent) == (6, 3, 12, 3456)
    with pytest.raises(ValueError, match="format 2"):
        state.load_state_dict({**state.state_dict(), "torch_pdopt_hook": 2})


def in_sub_groups(rank):
    group = [dist.new_group(ranks) for ranks in ([0, 2], [1])][rank % 2]
    states = None, QuantizedState(group, bits=8)
    exact, ours = (train(wrapped(Network(), s, process_group=group), rank, [0, 1]) for s in states)
    return (ours - exact).norm() / (exact - flat(Network().parameters())).norm()


def test_a_sub_group_gets_its_own_mean():
    assert max(processes(in_sub_groups, 3)) < 0.02


def test_lists_that_mix_dtypes_are_copied_apart():
    sources = [torch.ones(2, dtype=dtype) for dtype in (torch.bfloat16, torch.float32) * 2]
    targets = list(torch.zeros(4, 2))
    with patch.object(torch, "_foreach_copy_", wraps=torch._foreach_copy_) as copy_list:
        _device.copy_each(targets, sources)
    assert [len({t.dtype for t in call.args[1]}) for call in copy_list.call_args_list] == [1, 1]
    assert torch.stack(targets).eq(1).all()


def sent_before_the_first_layer(rank):
    wrapper, sent = wrapped(model := Network(), state := QuantizedState()), []
    train(wrapper, rank, range(2))
    before = state.bytes_sent
    model.first.weight.register_hook(lambda _: sent.append(state.bytes_sent - before))
    train(wrapper, rank, [2])
    return sent[0] / (state.bytes_sent - before)


def test_most_of_the_gradient_leaves_during_the_backward_pass():
    assert min(processes(sent_before_the_first_layer, 2)) > 0.3


def with_an_overflow(rank):
    wrapper, scaler = wrapped(model := Network(), QuantizedState()), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.AdamW(model.parameters())
    for step, value in enumerate([0, torch.inf, 0, torch.nan, 0]):
        optimizer.zero_grad()
        hook = model.scale.register_hook(partial(torch.add, value if rank == 1 else 0))
        scaler.scale(wrapper(batch(rank, step))).backward()
        hook.remove()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    return scaler.get_scale(), flat(model.parameters()).tolist()


def test_an_overflow_on_one_rank_makes_all_skip_the_step():
    first, *others = processes(with_an_overflow, 3)
    assert first[0] == 2.0**14
    assert others == [first] * 2


def bad_input(rank):
    def error_of(model, state, inputs):
        wrapper = wrapped(model, state)
        with pytest.raises((ValueError, RuntimeError)) as caught:
            wrapper(inputs).sum().backward()
        return str(caught.value)

    tiny = wrapped(nn.Linear(1, 1, bias=False), QuantizedState())  # one value for three ranks
    tiny(torch.tensor([rank + 1.0])).backward()
    assert tiny.module.weight.grad.item() == pytest.approx(2)
    assert "differ in bits" in error_of(Network(), QuantizedState(bits=4 + rank), batch(0, 0))
    assert "differ in seed" in error_of(Network(), QuantizedState(seed=rank), batch(0, 0))
    table = nn.Embedding(4, 2, sparse=True)
    assert "sparse gradient" in error_of(table, QuantizedState(), torch.tensor([rank]))
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        assert "Python reducer" in error_of(Network(), QuantizedState(), batch(0, 0))


def test_bad_input_is_refused_on_every_rank():
    assert outcomes(bad_input, 3, patience=60) == [None] * 3


@pytest.mark.parametrize("bits", [1, 9, 4.5])
def test_unsupported_bits_are_refused(bits):
    with pytest.raises(ValueError, match="2 to 8 bits"):
        QuantizedState(bits=bits)


def under_lightning(directory, rank):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = Network()

        def training_step(self, inputs):
            return self.network(inputs)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01)

    as_if_launched(rank)
    state = QuantizedState()
    strategy = lightning.pytorch.strategies.DDPStrategy(
        ddp_comm_state=state, ddp_comm_hook=quantized_hook
    )
    # Lightning registers a hook only on CUDA, where it looks at nothing but this.
    register = strategy._register_ddp_hooks

    def register_as_on_cuda():
        with patch.object(type(strategy), "root_device", torch.device("cuda")):
            register()

    strategy._register_ddp_hooks = register_as_on_cuda
    options = {"accelerator": "cpu", "devices": 2, "barebones": True, "default_root_dir": directory}
    trainer = lightning.Trainer(strategy=strategy, max_epochs=1, **options)
    trainer.fit(module := Module(), (batch(rank, step) for step in range(3)))
    return state.step, flat(module.parameters()).tolist()


def test_lightning_takes_the_hook(tmp_path):
    skip_without("lightning")
    first, second = processes(partial(under_lightning, tmp_path), 2)
    assert first == second
    assert first[0] == 3


def on_gpus(rank):
    wrapper = wrapped(Network().cuda(), QuantizedState())
    inputs = batch(rank, 0).cuda()
    for step in range(6):
        torch.cuda.set_sync_debug_mode("error" if step > 2 else "default")
        wrapper(inputs).backward()
    torch.cuda.set_sync_debug_mode("default")
    return flat(param.grad for param in wrapper.parameters()).tolist()


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs 2 GPUs")
def test_on_nccl_the_ranks_agree_and_the_host_does_not_wait():
    first, second = processes(on_gpus, 2, "nccl")
    assert first == second


def with_an_empty_parameter(rank):
    layer = torch.nn.Linear(8, 2)
    layer.dummy = torch.nn.Parameter(torch.zeros(0))
    model = torch.nn.parallel.DistributedDataParallel(layer, find_unused_parameters=True)
    model.register_comm_hook(QuantizedState(), quantized_hook)
    for _ in range(2):
        model.zero_grad()
        model(torch.full((1, 8), float(rank))).sum().backward()
    return layer.weight.grad


def test_an_empty_parameter_is_passed_over():
    torch.testing.assert_close(processes(with_an_empty_parameter, 2), [torch.full((2, 8), 0.5)] * 2)
