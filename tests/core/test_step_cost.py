"""What a step may cost: allocations, kernel launches, host reads and recompilations."""

import gc
import sys
import tracemalloc
from functools import partial

import pytest
import torch
import torch.distributed as dist
from support.launch import processes
from support.memory import LiveBytes, Recorder
from support.table import (
    TABLE,
    WITH_GRADIENTS,
    WORLD,
    Net,
    in_turn,
    loss_of,
    short_run,
    step,
    train,
    weights,
)

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt._transport.distributed import DistributedTransport
from torch_pdopt.compress import Quantize, TopK
from torch_pdopt.prox import L1


def record_a_step(sizes, name, dtype=torch.float32, **options):
    def agent(rank):
        params = [torch.randn(size, dtype=dtype, requires_grad=True) for size in sizes]
        optimizer = TABLE[name](params, **options)
        for param in params:
            param.grad = torch.randn_like(param) + rank
        optimizer.step(), optimizer.step()  # The first sends whole values, the second codes.
        with Recorder() as recorder:
            optimizer.step()
        return recorder

    return pdopt.simulate(agent, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", in_turn([name for name in WITH_GRADIENTS if name != "ConstrainedPDA"], 0)
)
def test_a_step_allocates_nothing_of_the_models_size(name):
    options = {"compressor": TopK(0.1)} if name.endswith("-k") else {}
    size = 8 * _device.chunk_size(torch.device("cpu"), compiled=False)
    recorders = record_a_step([size, 10, 20], name, torch.bfloat16, prox=L1(0.1), **options)
    assert 0 < max(recorder.largest for recorder in recorders) < size  # not even a byte per value


@pytest.mark.parametrize("name", ["PairwiseSGD", "PairwiseSGD-whole-interval-2"])
def test_a_pairwise_step_allocates_nothing_of_a_chunks_size(name):
    recorders = record_a_step([(2000, 1000), 10, (20, 20)], name, interval=1)
    assert 0 < max(recorder.largest for recorder in recorders) < 4096


def test_pairwise_sgd_on_a_ring_keeps_four_copies():
    def buffers(rank):
        optimizer = pdopt.PairwiseSGD([param := torch.ones(3, requires_grad=True)], 0.1, 0.9)
        return set(optimizer.state[param]) - {"joined"}

    assert pdopt.simulate(buffers, 4)[0] == {
        "momentum_buffer",
        "dual",
        "reference_1",
        "reference_3",
    }


def test_on_gloo_every_receive_is_posted_before_the_first_chunk_leaves(monkeypatch):
    def posts(rank):
        optimizer = pdopt.PairwiseSGD([torch.ones(768, requires_grad=True)])
        optimizer.step()
        real, counts = optimizer._transport.post, []
        optimizer._transport.post = lambda *b: counts.append(tuple(map(len, b))) or real(*b)
        optimizer.step()
        return counts

    monkeypatch.setattr(_device, "chunk_size", lambda *_: 256)
    header, receive, send = (1, 1), (0, 1), (1, 0)
    assert pdopt.simulate(posts, 2) == [[header, *[receive] * 3, *[send] * 3]] * 2


def test_nothing_is_allocated_for_features_that_are_off():
    def buffers(rank, **settings):
        optimizer = pdopt.SPPDM([param := torch.ones(3, requires_grad=True)], 0.1, **settings)
        optimizer.step()
        return set(optimizer.state[param]) - {"joined", "point", "iterate"}

    assert buffers(0, momentum=0) == set()
    assert pdopt.simulate(partial(buffers, dual=0), 2)[0] == {"velocity", "iterate_from_1"}


@pytest.fixture
def accelerator_path(monkeypatch):
    """Sends CPU tensors down the code path that a GPU takes."""
    monkeypatch.setattr(_device, "on_host", lambda device: False)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator_path")
@pytest.mark.parametrize(
    "name", in_turn([name for name in WITH_GRADIENTS if name != "ConstrainedPDA"], 1)
)
def test_on_an_accelerator_a_step_is_a_fixed_number_of_operators_and_reads_nothing(name):
    few, many = (record_a_step([(15, 20)] * count, name) for count in (3, 900))
    for small, large in zip(few, many, strict=True):
        assert small.calls == large.calls or "delayed" in name  # A delay cuts by the size.
        assert not [call for call in large.calls if "scalar_dense" in call or "nonzero" in call]


@pytest.mark.usefixtures("accelerator_path")
@pytest.mark.parametrize(
    ("name", "copies"),
    [
        ("SPPDM", 0),
        ("PDAdam", 0),
        ("SPPDM-step-first", 2 * 0.13),  # These are the messages.
        ("SPPDM-rounds", 4 * 0.13),
        ("CompressedPD-rounds", 3),
        ("CompressedPD-top-k", 2 * 0.45 + 3),
    ],
)
def test_on_an_accelerator_the_temporaries_are_what_the_manual_says(name, copies, monkeypatch):
    block = 1 << 13
    monkeypatch.setattr(_device, "_DEVICE_BLOCK", block)

    def agent(rank):
        params = [torch.randn(n, requires_grad=True) for n in (8 * block, *[block // 8] * 16)]
        for param in params:
            param.grad = torch.randn_like(param)
        with LiveBytes() as live:
            optimizer = TABLE[name](params)
            optimizer.step()
            peak = live.peak_during(optimizer.step)
        held = [value for entry in optimizer.state.values() for value in entry.values()]
        return peak - sum(value.nbytes for value in held if torch.is_tensor(value))

    blocks = max(pdopt.simulate(agent, 2)) / 4 / block
    assert 2 < blocks - 10 * copies <= 7


@pytest.mark.usefixtures("accelerator_path")
def test_on_an_accelerator_a_nan_is_dropped_at_once_and_reported_later():
    model = Net()
    optimizer = TABLE["PDAdam"](model.parameters())
    step(model, optimizer, 0, lambda model, rank: loss_of(model, rank) * torch.nan)
    with pytest.raises(RuntimeError, match="gradient of step 1 is not finite"):
        train(model, optimizer, 0, 5)
    assert weights(model).isfinite().all()


@pytest.mark.parametrize("name", ["SPPDM-paper", "SPPDM-one-peer-4-bits", "PDAdam", "PProxPDA"])
def test_block_boundaries_change_nothing(name, monkeypatch):
    def agent(rank):
        params = [torch.ones(size, requires_grad=True) for size in (5, 1300, 200, 100, 250, 300)]
        optimizer = TABLE[name](params, prox=L1(0.1))
        for _ in range(4):
            for param in params[1:]:
                param.grad = torch.randn_like(param) + rank
            optimizer.step()
        return torch.cat(params)

    expected = pdopt.simulate(agent, WORLD)
    monkeypatch.setattr(_device, "_CACHE_BLOCK", 512)
    torch.testing.assert_close(pdopt.simulate(agent, WORLD), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "sizes", "bits"),
    [
        (pdopt.SPPDM, (700, 30), 4),
        (pdopt.PairwiseAdamW, (700, 68), 3),  # whole rows, in two planes
    ],
)
def test_compiled_steps_match_eager_ones_and_survive_a_schedule(method, sizes, bits):
    def agent(rank, compile):
        params = [torch.linspace(-1, 1, size).double().requires_grad_() for size in sizes]
        optimizer = method(params, 0.1, compressor=Quantize(bits), compile=compile)
        for index in range(8):
            pdopt.agents.gather(None)
            torch._dynamo.config.error_on_recompile = index >= 3
            optimizer.param_groups[0]["lr"] = 0.1 * (index % 4)
            for param in params:
                param.grad = (param.detach() * (2 + rank)).sin()
            optimizer.step()
        optimizer.close()
        return torch.cat(params)

    torch._dynamo.reset()
    before = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    with torch._dynamo.config.patch(error_on_recompile=False):
        compiled, eager = (
            pdopt.simulate(partial(agent, compile=flag), 2) for flag in (True, False)
        )
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] - before >= (
        3 if method is pdopt.SPPDM else 2
    )
    torch.testing.assert_close(compiled, eager)


@pytest.mark.slow
@pytest.mark.usefixtures("traced_only")
def test_compiled_code_takes_ragged_matrices_in_groups_and_a_mask(monkeypatch):
    def agent(compile, rank):
        shapes = [(9, 40), (7,), (9, 40)]
        params = [torch.ones(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
        groups = [{"params": [param], "lr": 0.1 / (1 + i)} for i, param in enumerate(params)]
        optimizer = pdopt.PairwiseSGD(groups, momentum=0.9, compile=compile)
        for _ in range(4):
            for param in params:
                param.grad = (
                    torch.arange(param.numel()).view_as(param).mul(param + rank).sin().relu()
                )
            optimizer.step()
        return torch.cat([param.flatten() for param in params])

    real, kernels = _device.compiled, set()
    monkeypatch.setattr(_device, "compiled", lambda f, *a: kernels.add(f.__name__) or real(f, *a))
    torch.testing.assert_close(*(pdopt.simulate(partial(agent, flag), 2) for flag in (True, False)))
    assert kernels >= {"_encode", "_apply_average", "_update", "_mask_and_center"}


def memory_growth(name, rank):
    model = Net()
    optimizer = TABLE[name](model.parameters())
    tracemalloc.start()
    used = []
    for _ in range(2):
        train(model, optimizer, rank, 100)
        gc.collect()
        # Python keeps a few thousand of the attribute names that torch's C++ has looked up.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        used.append(tracemalloc.get_traced_memory()[0])
    return used[1] - used[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PairwiseSGD", "SPPDM-one-peer-4-bits"])
def test_steps_leave_no_objects_behind(name):
    assert max(processes(partial(memory_growth, name), 2)) < 100 * 8  # less than a pointer per step


class OneHandle:
    """What NCCL returns for a whole batch."""

    def __init__(self, works):
        self.works = works

    def wait(self):
        for work in self.works:
            work.wait()


def through_the_batch_api(rank):
    real, connect = dist.batch_isend_irecv, DistributedTransport.__init__

    def as_nccl(transport, *arguments):
        connect(transport, *arguments)
        transport._backends = {"cpu": "nccl"}

    def one_handle(operations):
        assert {operation.tensor.dtype for operation in operations} == {torch.uint8}
        untagged = [
            dist.P2POp(o.op, o.tensor, group=o.group, group_peer=o.group_peer) for o in operations
        ]
        return [OneHandle(real(untagged))]

    def all_to_all(outputs, inputs, group, async_op):
        """gloo's own needs equal sizes."""
        sides = (dist.irecv, outputs), (dist.isend, inputs)
        operations = [
            dist.P2POp(start, tensor, group=group, group_peer=peer)
            for start, tensors in sides
            for peer, tensor in enumerate(tensors)
            if len(tensor)
        ]
        return one_handle(operations)[0]

    DistributedTransport.__init__, dist.batch_isend_irecv = as_nccl, one_handle
    dist.all_to_all = all_to_all
    return [short_run(name, rank) for name in TABLE]


@pytest.mark.slow
def test_the_nccl_branch_of_the_transport_over_gloo():
    expected = pdopt.simulate(lambda rank: [short_run(name, rank) for name in TABLE], WORLD)
    torch.testing.assert_close(processes(through_the_batch_api, WORLD), expected, atol=0, rtol=0)


def on_gpu(rank):
    torch.backends.cudnn.allow_tf32 = False
    return [
        short_run(name, rank, "cuda")
        for name in (
            "PairwiseSGD",
            "PairwiseAdamW",
            "SPPDM",
            "PDAdam",
            "CompressedPD-top-k",
            "NESTTG",
        )
    ]


@pytest.mark.parametrize(("backend", "gpus"), [("gloo", 1), ("nccl", 2)])
@pytest.mark.gpu
def test_cuda_matches_the_cpu(backend, gpus):
    if torch.cuda.device_count() < gpus:
        pytest.skip(f"needs {gpus} GPU(s)")
    names = ("PairwiseSGD", "PairwiseAdamW", "SPPDM", "PDAdam", "CompressedPD-top-k", "NESTTG")
    expected = pdopt.simulate(lambda rank: [short_run(name, rank) for name in names], 2)
    torch.testing.assert_close(processes(on_gpu, 2, backend), expected, atol=1e-3, rtol=0)


def step_without_synchronising(name, rank):
    param = torch.ones(10_000, device="cuda", requires_grad=True)
    param.grad = torch.full_like(param, rank)
    optimizer = TABLE[name]([param])
    optimizer.step()
    torch.cuda.set_sync_debug_mode("error")
    for _ in range(8):
        optimizer.step()
    torch.cuda.set_sync_debug_mode("default")
    return optimizer.stats.bytes_sent


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs 2 GPUs")
@pytest.mark.parametrize("name", ["PairwiseSGD", "SPPDM-one-peer-4-bits"])
def test_nccl_steps_do_not_synchronise(name):
    assert min(processes(partial(step_without_synchronising, name), 2, "nccl")) > 0


def profiled_spans(name, rank):
    model = Net()
    train(model, optimizer := TABLE[name](model.parameters()), rank, 1)
    optimizer.synchronize()
    with torch.profiler.profile() as profile:
        train(model, optimizer, rank, 1)
        optimizer.close()  # torch 2.9 cannot profile a transfer that outlasts the profiler
    return {event.name for event in profile.events() if event.name.startswith("pdopt::")}


@pytest.mark.parametrize("name", ["PairwiseSGD", "SPPDM-one-peer-4-bits"])
def test_a_step_shows_in_the_profiler(name):
    expected = {"pdopt::update", "pdopt::encode", "pdopt::wait", "pdopt::decode"}
    assert processes(partial(profiled_spans, name), 2) == [expected] * 2
