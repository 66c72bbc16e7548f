"""What one GPU can show. Simulated ranks share it."""

import contextlib
import importlib
from functools import partial

import pytest
import torch
from support.dense_rounds import quantize
from support.launch import ROOT, processes
from support.memory import Recorder
from support.table import TABLE, WITH_GRADIENTS, WORLD, Net, short_run, train, weights

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt.compress import Quantize, TopK, _fused
from torch_pdopt.compress._rows import Fields

pytestmark = pytest.mark.gpu
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
FOUR_BITS = {"compressor": Quantize(4)}
PAPERS = {
    "SPPDM": pdopt.SPPDM,
    "rounds": partial(pdopt.SPPDM, rounds=4, **FOUR_BITS),
    "CompressedPD": partial(pdopt.CompressedPD, **FOUR_BITS),
}
FUSED = {
    **PAPERS,
    "step first": partial(pdopt.SPPDM, overlap=False, prox=pdopt.prox.L1(0.1), **FOUR_BITS),
    "one peer": partial(pdopt.CompressedPD, one_peer=True, compressor=Quantize(3)),
    "links": partial(pdopt.CompressedPD, links=pdopt.topology.FailingLinks(0.2), **FOUR_BITS),
}


@pytest.mark.parametrize("bits", range(2, 9))
def test_the_quantisers_match_their_statement(bits, device):
    values = torch.randn(5, 256, generator=torch.Generator().manual_seed(bits), dtype=torch.float64)
    expected = quantize(values, bits)
    values = values.to(device)
    torch.testing.assert_close(Quantize(bits)(values).cpu(), expected)
    message = values.new_zeros(Quantize(bits).message_bytes(1280, values.dtype), dtype=torch.uint8)
    fields = Fields.of(message, 5, bits, values.dtype)
    _fused.encode(values, torch.zeros_like(values), fields, bits)
    torch.testing.assert_close(_fused.decoded(fields, bits).cpu(), expected)


def test_a_fused_level_times_its_scale_is_exact(device):
    """So it does not matter which kernels round a product and a sum as one."""
    values = torch.randn(5, 256, device=device)
    fields = Fields(values.new_zeros(5, 1), values.new_zeros(5, 256, dtype=torch.uint8))
    _fused.encode(values, torch.zeros_like(values), fields, 8)
    exact = _fused.decoded(fields._replace(scales=fields.scales.double()), 8)
    assert torch.equal(_fused.decoded(fields, 8).double(), exact)


def test_top_k_keeps_the_largest(device):
    values = torch.randperm(1000, device=device) - 300.0
    assert torch.equal(TopK(0.1)(values), values * (values >= 600))


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_every_optimizer_computes_what_it_does_on_a_cpu(name, request):
    if torch.cuda.is_available() and TABLE[name].oracle == "value":
        pytest.skip("a GPU draws other directions")
    expected = pdopt.simulate(partial(short_run, name), WORLD)
    device = request.getfixturevalue("device")
    found = pdopt.simulate(partial(short_run, name, device=device), WORLD)
    # A GPU rounds otherwise, and so now and then picks a quantiser's next level.
    torch.testing.assert_close(found, expected, atol=1e-4 if device == "cpu" else 2e-2, rtol=0)


def ragged_run(method, device, rank, resumes=False, **options):
    """The large tensor has a block of its own, which begins in the middle of a row."""
    params = [torch.linspace(-1, 1, n).double().to(device).requires_grad_() for n in (30, 900, 50)]
    optimizer = method(params, 0.05, **options)
    for step in range(6):
        if resumes and step == 3:
            state = optimizer.state_dict()
            optimizer = method(params, 0.05, sync_init=False, **options)
            optimizer.load_state_dict(state)
        for param in params:
            param.grad = (param.detach() * (2 + rank) + rank).sin()
        optimizer.step()
    optimizer.close()
    return torch.cat(params).detach().cpu()


@pytest.mark.parametrize("name", FUSED)
def test_decoding_inside_the_update_changes_no_result_and_resumes(name, device, monkeypatch):
    monkeypatch.setattr(_device, "_DEVICE_BLOCK", 1024)
    run = partial(ragged_run, FUSED[name], device)
    expected = pdopt.simulate(run, 3)
    with torch.compiler.set_stance("force_eager"):
        fused = pdopt.simulate(partial(run, compile=True), 3)
        resumed = pdopt.simulate(partial(run, compile=True, resumes=True), 3)
    torch.testing.assert_close(fused, expected, atol=1e-9, rtol=0)
    torch.testing.assert_close(resumed, fused, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rounds", "CompressedPD"])
def test_the_compiled_kernels_compute_the_same(name, device, monkeypatch, request):
    if not torch.cuda.is_available():  # The C++ for a GPU's code path would run nowhere else.
        request.getfixturevalue("traced_only")
    monkeypatch.setattr(_device, "_DEVICE_BLOCK", 1024)
    run = partial(ragged_run, PAPERS[name], device)
    compiled, eager = (pdopt.simulate(partial(run, compile=each), 2) for each in (True, False))
    torch.testing.assert_close(compiled, eager, atol=1e-9, rtol=0)


@contextlib.contextmanager
def reads_are_errors(device):
    if device == "cuda":
        torch.cuda.set_sync_debug_mode("error")
    try:
        with Recorder() as recorder:
            yield
    finally:
        if device == "cuda":
            torch.cuda.set_sync_debug_mode("default")
    assert recorder.calls
    assert not [call for call in recorder.calls if "scalar_dense" in call or "nonzero" in call]


@pytest.mark.parametrize("name", ["fused rounds", "fused CompressedPD", *WITH_GRADIENTS[:-1]])
def test_a_step_reads_nothing_back(name, device):
    is_fused = name.startswith("fused")
    build = partial(PAPERS[name[6:]], lr=0.1, compile=True) if is_fused else TABLE[name]

    def agent(rank):
        param = torch.ones(10_000, device=device, requires_grad=True)
        param.grad = torch.full_like(param, rank)
        optimizer = build([param])
        for _ in range(4):
            optimizer.step()
        pdopt.agents.gather(None)
        with reads_are_errors(device):
            for _ in range(4):
                optimizer.step()
            pdopt.agents.gather(None)

    with torch.compiler.set_stance("force_eager"):
        pdopt.simulate(agent, 2)


def test_fantope_indexes_without_reading_back():
    with reads_are_errors("cpu"):  # On a GPU, the eigenvalues themselves make the host wait.
        pdopt.prox.Fantope(2).apply_(torch.randn(6, 6), 0.1)


def test_simulated_ranks_run_their_own_backward_passes(device):
    """A GPU has one thread for all the others, so a hook that waits there would block its peers."""

    def agent(rank):
        assert not torch.autograd.is_multithreading_enabled()
        model = Net().to(device)
        links = pdopt.topology.FailingLinks(0.1)
        optimizer = pdopt.PairwiseSGD(model.parameters(), 0.01, links=links, step_in_backward=True)
        train(model, optimizer, rank, 5)
        return weights(model)

    assert not torch.equal(pdopt.simulate(agent, 2)[0], weights(Net()))


def first_draws(rank):
    return [pdopt.simulate(lambda _: torch.rand(1, device="cuda").item(), 3) for _ in range(2)]


@needs_a_gpu
def test_simulated_ranks_each_have_a_generator_although_cuda_starts_in_the_call():
    ((first, second),) = processes(first_draws, 1)
    assert len({*first, *second}) == 1


@pytest.mark.slow
@pytest.mark.skipif(
    torch.cuda.is_available() or not torch.version.cuda,
    reason="needs a CUDA build of torch, and no real GPU",
)
@pytest.mark.parametrize("name", ["SPPDM, 4 rounds of 4 bits", "CompressedPD, 4 bits"])
def test_the_kernels_compile_for_an_h100_and_move_little(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    local = importlib.import_module("local")
    method, least = local.PAPERS[name]
    build = partial(method, lr=0.1, compile=True)
    (step,) = local.traffic.count(build, [torch.Size([1024, 512])], 4, range(1, 2))
    assert least < step.bytes_per_parameter < 1.5 * least
