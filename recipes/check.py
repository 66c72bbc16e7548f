"""Check that this job's devices and backend give the right results, and measure its links.

    torchrun --nproc-per-node 4 -m torch_pdopt.recipes.check

A few steps of each kind of optimizer are compared with a simulation on rank 0's CPU. The exit
status is 1 if anything differs. The block at the end is for pasting into a bug report.
"""

import os
import platform
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch_pdopt.recipes._command import Parser, one_line_errors, positive_number
from torch_pdopt.recipes._training.all_reduce import AllReduce

import torch_pdopt as pdopt

_STEPS = 8
_WIDTH = 32
_BACKENDS = {"gloo": "gloo", "nccl": "nccl", "mixed": "cpu:gloo,cuda:nccl"}
_gather = partial(pdopt.agents.gather, data_only=True)
_sgd = partial(pdopt.PairwiseSGD, lr=0.05, momentum=0.9)
_adamw = partial(pdopt.PairwiseAdamW, lr=0.003, eps=1e-4, deflation=4)
_sppdm = partial(pdopt.SPPDM, lr=0.03)
_FOUR_BITS = pdopt.compress.Quantize(4)
_in_rounds = partial(_sppdm, rounds="auto", compressor=_FOUR_BITS)
_L1 = pdopt.prox.L1(0.01)


class _HookedSGD(torch.optim.SGD):
    """SGD behind ``quantized_hook``. Only the real ranks get a ``timeout``, and they use DDP."""

    def __init__(self, params: Any, model: nn.Module, timeout: float | None = None) -> None:
        super().__init__(params, lr=0.05, momentum=0.9)
        # A GPU draws other random numbers than the simulation does, so round finely.
        state = pdopt.ddp.QuantizedState(bits=8)
        ranks = AllReduce(model, self, state, simulated=timeout is None)
        self.forward = ranks.forward
        self.close = ranks.close


class _Gossip(torch.optim.SGD):
    """SGD and ``Neighbors``, on a group that nothing has used. Its first exchange lacks rank 0."""

    def __init__(self, params: Any, model: nn.Module, timeout: float | None = None) -> None:
        super().__init__(params, lr=0.05)
        ring = pdopt.topology.Topology("ring", pdopt.agents.world_size())
        edges = ring.edges.tolist()
        unused: Any = dist.new_group() if timeout and edges else None
        neighbors = pdopt.agents.Neighbors(
            ring,
            links=lambda step: [edge for edge in edges if step > 1 or 0 not in edge],
            process_group=unused,
            timeout=timeout,
        )
        self.register_step_post_hook(lambda *_: neighbors.average_(model.parameters()))

    def close(self) -> None:
        """It leaves nothing in flight."""


def _zone(params: Any, **options: Any) -> pdopt.ZONEM:
    """A GPU would draw other directions than the simulation does, so they are given."""

    def directions(step: int) -> Tensor:
        generator = torch.Generator().manual_seed(step * 1000 + pdopt.agents.rank())
        return torch.randn(4, 2 * (_WIDTH + 1) * _WIDTH, generator=generator)

    estimator = pdopt.estimators.Gaussian(0.01, central=True, directions=directions)
    return pdopt.ZONEM(params, lr=0.002, estimator=estimator, **options)


class Case(NamedTuple):
    method: Callable[..., Any]
    options: dict[str, Any]
    """Those that change no result, and that the simulation goes without."""
    dtype: torch.dtype = torch.float32
    stance: Any = "default"
    resumes: bool = False
    exports: bool = False
    """Whether to compare the model that ``averaged()`` shows, and not each rank's own."""


CASES = {
    "rounds": Case(_in_rounds, {}, resumes=True),
    "SPPDM": Case(partial(_sppdm, compressor=_FOUR_BITS), {}),
    "overlap=False": Case(partial(_sppdm, overlap=False), {}, resumes=True),
    "CompressedPD": Case(partial(pdopt.CompressedPD, lr=0.03, compressor=_FOUR_BITS), {}),
    "top-k": Case(partial(pdopt.CompressedPD, lr=0.03, compressor=pdopt.compress.TopK(0.1)), {}),
    "ZONEM": Case(_zone, {}),
    "ProxGPDA, failing links": Case(
        partial(pdopt.ProxGPDA, lr=0.1, links=pdopt.topology.FailingLinks(0.2)), {}
    ),
    "prox and its export": Case(partial(_sppdm, prox=_L1), {}, exports=True),
    "prox in Adam's metric": Case(
        partial(_adamw, deflation=0, centering=0, prox=_L1, decoupled_prox=False), {}
    ),
    "Neighbors": Case(_Gossip, {}),
    "PairwiseSGD": Case(_sgd, {}),
    "PairwiseAdamW": Case(_adamw, {}),
    'topology="all"': Case(partial(_adamw, topology="all"), {}),
    "delay": Case(partial(_adamw, interval=2, delay=1), {}, resumes=True),
    'delay, topology="all"': Case(partial(_sgd, topology="all", interval=2, delay=2), {}),
    "DDP hook": Case(_HookedSGD, {}),
    "NESTTG": Case(partial(pdopt.NESTTG, lr=0.05), {}),
    "in backward": Case(_adamw, {"step_in_backward": True}),
    "bfloat16": Case(_sgd, {}, torch.bfloat16),
    "save and resume": Case(_adamw, {}, resumes=True),
    "compiled, run eagerly": Case(_sgd, {"compile": True}, stance="force_eager"),
    "compiled": Case(_sgd, {"compile": True}),
    "compiled SPPDM": Case(partial(_sppdm, compressor=_FOUR_BITS), {"compile": True}),
    "compiled rounds": Case(_in_rounds, {"compile": True}),
}


def _network(width: int) -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width))


def _take_steps(model: nn.Module, optimizer: Any, inputs: Tensor, count: int) -> None:
    def closure() -> Tensor:
        optimizer.zero_grad()
        outputs = getattr(optimizer, "forward", model)(inputs)
        loss = (outputs - inputs).float().square().mean()
        if torch.is_grad_enabled():
            loss.backward()
        return loss

    for _ in range(count):
        optimizer.step(closure)


def _movement(case: Case, device: str, rank: int, **options: Any) -> list[float]:
    """How far this rank's weights move, on data of its own."""

    def build() -> tuple[nn.Module, Any]:
        model = _network(_WIDTH).to(device, case.dtype)
        return model, case.method(model.parameters(), model=model, **options)

    def weights() -> Tensor:
        return nn.utils.parameters_to_vector(model.parameters()).detach().float()

    model, optimizer = build()
    inputs = torch.randn(16, _WIDTH, generator=torch.Generator().manual_seed(rank)) + rank % 3
    inputs = inputs.to(device, case.dtype)
    start = weights()
    _take_steps(model, optimizer, inputs, _STEPS // 2)
    if case.resumes:
        with tempfile.TemporaryDirectory() as directory:
            pdopt.save_checkpoint(directory, model, optimizer)
            model, optimizer = build()
            pdopt.load_checkpoint(directory, model, optimizer)
    _take_steps(model, optimizer, inputs, _STEPS // 2)
    optimizer.close()
    with optimizer.averaged() if case.exports else nullcontext():
        return (weights() - start).tolist()


def compare(case: Case, device: str, timeout: float) -> tuple[bool, str]:
    """Whether the ranks agree with the simulation, and by how much; alike on all ranks."""
    rank, size = pdopt.agents.rank(), pdopt.agents.world_size()
    with torch.compiler.set_stance(case.stance):
        moved = _gather(_movement(case, device, rank, timeout=timeout, **case.options))
    error = 0.0
    if rank == 0:
        simulated = pdopt.simulate(partial(_movement, case._replace(resumes=False), "cpu"), size)
        expected = torch.tensor(simulated)
        error = float((torch.tensor(moved) - expected).norm() / expected.norm())
    error = _gather(error)[0]
    # Another device rounds otherwise, and so now and then picks the quantiser's next level.
    tolerance = 0.02 if case.dtype == torch.float32 else 0.2
    return error <= tolerance, f"{error:.2%} from the simulation"


def _milliseconds(action: Callable[[], Any], repeats: int = 5) -> float:
    for count in (3, repeats):  # the first calls connect, and send whole weights
        _gather(None)
        started = time.perf_counter()
        for _ in range(count):
            action()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
    return 1e3 * max(_gather(time.perf_counter() - started)) / repeats


def measure(device: str) -> list[str]:
    small, large = (torch.ones(count, device=device) for count in (1, 1 << 22))
    latency, slow = (_milliseconds(partial(pdopt.agents.average_, [t])) for t in (small, large))
    size = pdopt.agents.world_size()
    inputs = torch.randn(128, 1024, device=device)
    rate = large.nbytes * 2 * (size - 1) / size * 8 / slow / 1e3
    times = {}
    for name, topology in (("DDP", None), ("ring", "ring"), ("all", "all")):
        model = _network(1024).to(device)
        optimizer: Any
        if topology is None:
            model = nn.parallel.DistributedDataParallel(model)
            optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
        else:
            optimizer = _sgd(model.parameters(), topology=topology)
        times[name] = _milliseconds(partial(_take_steps, model, optimizer, inputs, 1))
    return [
        f"links: an all-reduce takes {latency:.1f} ms for one value, and sends {rate:,.0f} Mbit/s",
        "a step on 2.1 M parameters: " + ", ".join(f"{n} {ms:.1f} ms" for n, ms in times.items()),
    ]


def _describe_rank(device: str) -> str:
    """Its software and its device, and nothing that identifies the host."""
    versions = [
        f"torch_pdopt {pdopt.__version__}",
        f"torch {torch.__version__}",
        f"Python {platform.python_version()}",
        f"{platform.system()} {platform.machine()}",
    ]
    if device == "cpu":
        return f"cpu ({', '.join(versions)})"
    versions.append(f"CUDA {torch.version.cuda}")
    if dist.is_nccl_available():
        versions.append(f"NCCL {'.'.join(map(str, torch.cuda.nccl.version()))}")
    return f"{torch.cuda.get_device_name()} ({', '.join(versions)})"


def describe_job(device: str) -> list[str]:
    size = pdopt.agents.world_size()
    backend = dist.get_backend_config() if size > 1 else "no backend; use torchrun"
    kinds = Counter(_gather(_describe_rank(device)))
    return [f"{size} ranks, {backend}", *(f"{count} on {kind}" for kind, count in kinds.items())]


def _join(backend: str) -> None:
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    elif backend != "gloo":
        raise ValueError(f"--backend {backend} needs a GPU")
    dist.init_process_group(_BACKENDS[backend])


def _as_block(lines: list[str]) -> str:
    return "\n".join(["", "For a bug report:", "```text", *lines, "```"])


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser("check", __doc__)
    add = parser.add_argument
    add("--skip", nargs="+", default=(), choices=[*CASES, "timing"], metavar="NAME", help="checks")
    add("--backend", choices=_BACKENDS, help="by default the one that the library chooses")
    add("--timeout", type=positive_number, default=300.0, help="seconds to wait for a rank")
    args = parser.parse_args(argv)
    failures = 0
    # TF32, which some containers switch on, would be taken for a faulty device.
    torch.set_float32_matmul_precision("highest")
    with one_line_errors(pdopt.PeerError, ValueError):
        if args.backend:
            _join(args.backend)
        rank, size = pdopt.agents.rank(), pdopt.agents.world_size()
        device = "cuda" if torch.cuda.is_available() else "cpu"
        lines = describe_job(device)
        for name in CASES:
            if name in args.skip:
                lines.append(f"skipped {name}")
                continue
            if rank == 0:  # Should a case hang, this line names it.
                print(f"checking {name}", flush=True)
            try:
                passed, detail = compare(CASES[name], device, args.timeout)
            except Exception as error:  # The ranks may now be out of step, so stop.
                sys.exit(_as_block([*lines, f"FAILED  {name}, on rank {rank}: {error!r}"]))
            failures += not passed
            lines.append(f"{'passed' if passed else 'FAILED'}  {name}: {detail}")
        if size > 1 and "timing" not in args.skip:
            lines += measure(device)
        if rank == 0:
            print(_as_block(lines), flush=True)
    if args.backend:
        dist.destroy_process_group()
    if failures:
        sys.exit(1)


if __name__ == "__main__":
    main()
