"""What a rank costs by itself, on one CPU thread: update, traffic, groups, memory and more."""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from harness import meters, traffic
from torch_pdopt.recipes._training import resnets
from torchvision.models import resnet18, resnet50

import torch_pdopt as pdopt
from torch_pdopt._core.schedule import FIRST_ROUNDS, SHORTEST_PERIOD
from torch_pdopt._transport import Message
from torch_pdopt.compress import Quantize, TopK
from torch_pdopt.estimators import Gaussian
from torch_pdopt.topology import NAMES, Topology


def medians(
    actions: dict[str, Callable[[], Any]], repeats: int = 21, calls: int = 1
) -> dict[str, float]:
    """Milliseconds per call, interleaved so that a noisy spell hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(repeats + 1):
        for name, action in actions.items():
            started = time.perf_counter()
            for _ in range(calls):
                action()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            times[name].append(1e3 * (time.perf_counter() - started) / calls)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def parameters(copies: int = 1) -> list[torch.Tensor]:
    """ResNet-18's 62 tensors and 11.2 M values, with gradients."""
    return with_gradients([param.shape for param in resnet18(num_classes=10).parameters()] * copies)


def with_gradients(shapes: Sequence[Sequence[int]], device: str = "cpu") -> list[torch.Tensor]:
    params = [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def without_network(
    method: Any, copies: int = 1, build: Any = parameters, ranks: int = 0, **options: Any
) -> Any:
    """Rank 0 of a ring after a few real steps, with the transfers then cut out."""

    def agent(rank: int) -> Any:
        optimizer = method(build(copies), 1e-3, **options)
        for _ in range(3):
            optimizer.step()
        optimizer.synchronize()
        return optimizer if rank == 0 else None

    def echo_the_header(sends: Sequence[Message], receives: Sequence[Message]) -> None:
        for _, tensor in receives:
            if tensor.dtype == torch.float64:
                tensor.copy_(sends[0].tensor)

    optimizer = pdopt.simulate(agent, ranks or (4 if copies == 1 else 3))[0]
    optimizer._transport.post = echo_the_header
    return optimizer


def update() -> None:
    times = medians(
        {
            "fused SGD": torch.optim.SGD(parameters(), 1e-3, momentum=0.9, fused=True).step,
            "PairwiseSGD": without_network(pdopt.PairwiseSGD, momentum=0.9).step,
            "PairwiseSGD, compiled": without_network(
                pdopt.PairwiseSGD, momentum=0.9, compile=True
            ).step,
            "PairwiseSGD, 8 directions": without_network(
                pdopt.PairwiseSGD, momentum=0.9, deflation=8
            ).step,
            "SPPDM": without_network(pdopt.SPPDM).step,
            "SPPDM, compiled": without_network(pdopt.SPPDM, compile=True).step,
        },
        repeats=7,
        calls=9,  # one of them learns directions
    )
    for name, value in times.items():
        print(f"{name}: {value:.1f} ms, {value / times['fused SGD']:.2f} times fused SGD")


def rounds() -> None:
    """What one more round of four bits costs, on the perceptron of the table of step times."""

    def perceptron(copies: int = 1) -> list[torch.Tensor]:
        shapes = (1024, 784), (1024,), (1024, 1024), (1024,), (10, 1024), (10,)
        return with_gradients(shapes)

    few, many = 2, 6
    steps: dict[str, Any] = {
        "fused SGD": torch.optim.SGD(perceptron(), 1e-3, momentum=0.9, fused=True).step
    }
    for compile, count in itertools.product((False, True), (few, many)):
        options: Any = {"rounds": count, "compressor": Quantize(4), "compile": compile}
        steps[f"{compile} {count}"] = without_network(pdopt.SPPDM, 1, perceptron, **options).step
    times = medians(steps, calls=5)
    sgd = times["fused SGD"]
    print(f"fused SGD on 1.9 M weights: {sgd:.2f} ms")
    for compile in (False, True):
        step = times[f"{compile} {few}"]
        further = (times[f"{compile} {many}"] - step) / (many - few)
        print(
            f"compile={compile}: a step with {few} rounds {step:.1f} ms, and each further round "
            f"{further:.2f} ms, or {further / sgd:.1f} steps of fused SGD"
        )


# Each has the least bytes per parameter that its rule needs with two neighbours. That is four for
# each vector that a pass reads or writes, and half a byte for each message. Rounds take 5 passes.
PAPERS: dict[str, tuple[Callable[..., Any], int]] = {
    "SPPDM": (pdopt.SPPDM, 44),
    "SPPDM, 4 rounds of 4 bits": (partial(pdopt.SPPDM, rounds=4, compressor=Quantize(4)), 126),
    "CompressedPD, 4 bits": (partial(pdopt.CompressedPD, compressor=Quantize(4)), 58),
}


def resnet50_shapes() -> list[torch.Size]:
    with torch.device("meta"):
        return [param.shape for param in resnet50().parameters()]


def gpu_path() -> None:
    """What a step on ResNet-50's tensors moves through a GPU's memory. It needs no GPU."""
    for name, (method, least) in PAPERS.items():
        for compile in (False, True):
            build = partial(method, lr=1e-3, compile=compile)
            ((moved, operators),) = traffic.count(build, resnet50_shapes(), 4, range(2, 3))
            print(
                f"{name}, compile={compile}: {moved:.0f} bytes per parameter, "
                f"{moved / least:.2f} times the least, in {operators:.0f} operators"
            )


def pairwise_gpu_path() -> None:
    period = range(FIRST_ROUNDS, FIRST_ROUNDS + SHORTEST_PERIOD)
    for compile in (False, True):
        build = partial(pdopt.PairwiseAdamW, compile=compile)
        steps = traffic.count(build, resnet50_shapes(), 2, period)
        moved, operators = map(statistics.mean, zip(*steps, strict=True))
        print(
            f"PairwiseAdamW, {compile=}: {moved:.0f} bytes per parameter, {operators:.0f} operators"
        )


def papers(device: str = "cpu") -> None:
    """The time of a step on ResNet-50's tensors."""

    def params(copies: int = 1) -> list[torch.Tensor]:
        return with_gradients(resnet50_shapes(), device)

    steps: dict[str, Any] = {
        "fused SGD": torch.optim.SGD(params(), 1e-3, momentum=0.9, fused=True).step
    }
    for (name, (method, _)), compile in itertools.product(PAPERS.items(), (False, True)):
        steps[f"{name}, {compile=}"] = without_network(method, 1, params, compile=compile).step
    times = medians(steps, repeats=5, calls=3)
    for name, value in times.items():
        print(f"{name}: {value:.1f} ms, {value / times['fused SGD']:.2f} times fused SGD")


def groups() -> None:
    def layers(per_tensor: bool, copies: int) -> Any:
        params = [torch.randn(shape, requires_grad=True) for shape in [(128, 128), (128,)] * 200]
        for param in params:
            param.grad = torch.randn_like(param)
        decayed = [{"params": [p], "lr": 1e-3 * 0.99**i} for i, p in enumerate(params)]
        return decayed if per_tensor else params

    for method in (partial(pdopt.PairwiseSGD, momentum=0.9), pdopt.PairwiseAdamW):
        one, many = (without_network(method, 1, partial(layers, each)) for each in (False, True))
        times = medians({"1": one.step, "400": many.step})
        print(f"{type(one).__name__}: one group {times['1']:.1f} ms, 400 {times['400']:.1f} ms")


def codec() -> None:
    values = torch.randn(11_200_000)
    actions: dict[str, Callable[[], Any]] = {
        "torch.topk": lambda: values.abs().topk(1_120_000, sorted=False)
    }
    for name, compressor in [
        ("TopK(0.1)", TopK(0.1)),
        ("Quantize(4)", Quantize(4)),
        ("Quantize(4), compiled", Quantize(4).compiled()),
    ]:
        message = torch.zeros(
            compressor.message_bytes(len(values), values.dtype), dtype=torch.uint8
        )
        actions[name] = partial(compressor.encode, values, message, 0)
    for name, value in medians(actions, repeats=5).items():
        print(f"{name}: {value:.1f} ms to encode 11.2 M values")


def footprint(method: Any, copies: int = 1, **options: Any) -> str:
    before = meters.tensor_bytes()
    optimizer = without_network(method, copies, **options)
    params = optimizer.param_groups[0]["params"]
    gradients = [param.grad for param in params]  # so that Python knows of them
    model = sum(gradient.nbytes for gradient in gradients)
    beyond = (meters.tensor_bytes() - before) / model - 2
    name = f"{type(optimizer).__name__}, {model / 4e6:.0f} M parameters"
    return f"{name}, {beyond:.3f} model copies beyond weights and gradients"


def delayed_footprint() -> str:
    """The messages in flight change from step to step, so take the most over one interval."""
    before = meters.tensor_bytes()
    peaks = []
    optimizer = without_network(pdopt.PairwiseAdamW, topology="all", interval=8, delay=1)
    gradients = [param.grad for param in optimizer.param_groups[0]["params"]]
    model = sum(gradient.nbytes for gradient in gradients)
    for unmeasured in (0, 8 * FIRST_ROUNDS):
        for _ in range(unmeasured):
            optimizer.step()
        held = [(optimizer.step(), meters.tensor_bytes())[1] for _ in range(8)]
        peaks.append((max(held) - before) / model - 2)
    return f"PairwiseAdamW, {peaks[1]:.3f} model copies; {peaks[0]:.3f} in the first rounds"


def memory() -> None:
    frugal = {"one_peer": True, "compressor": Quantize(4)}
    for copies in (1, 10):
        print(footprint(pdopt.PairwiseSGD, copies, momentum=0.9))
    print("8 directions:", footprint(pdopt.PairwiseSGD, momentum=0.9, deflation=8))
    print(footprint(pdopt.PairwiseAdamW))
    for ranks in (4, 32):
        for method in (partial(pdopt.PairwiseSGD, momentum=0.9), pdopt.PairwiseAdamW):
            print(f'topology="all", {ranks} ranks:', footprint(method, ranks=ranks, topology="all"))
    print('topology="all", interval=8, delay=1, 4 ranks:', delayed_footprint())
    print(footprint(pdopt.SPPDM))
    print("4 bits:", footprint(pdopt.SPPDM, compressor=Quantize(4)))
    print("rounds, 4 bits:", footprint(pdopt.SPPDM, rounds="auto", compressor=Quantize(4)))
    print("rounds:", footprint(pdopt.SPPDM, rounds="auto"))
    print("one peer, 4 bits:", footprint(pdopt.SPPDM, 1, **frugal))
    print(footprint(pdopt.PDAdam))


def memory_format() -> None:
    """A forward and backward pass of the cifar recipe's default model and batch."""

    def one_pass(side: int, layout: torch.memory_format, bfloat16: bool) -> Callable[[], None]:
        model: Any = resnets.MODELS["resnet20"](10, resnets.NORMS["group"])
        model.to(memory_format=layout)
        images = torch.randn(32, 3, side, side).contiguous(memory_format=layout)

        def run() -> None:
            with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
                loss = model(images).square().mean()
            loss.backward()

        return run

    for side, bfloat16 in itertools.product((16, 32), (False, True)):
        layouts = torch.contiguous_format, torch.channels_last
        times = medians({str(layout): one_pass(side, layout, bfloat16) for layout in layouts})
        spent = ", ".join(f"{name} {value:.0f} ms" for name, value in times.items())
        print(f"{side} px, {'bfloat16' if bfloat16 else 'float32'}: {spent}")


def oracle() -> None:
    def compare(name: str, size: int, function: Callable[[torch.Tensor], torch.Tensor]) -> None:
        x = torch.ones(size, requires_grad=True)
        loop = pdopt.ZONEM([x], 0.0, samples=1000)
        batched = pdopt.ZONEM([x], 0.0, estimator=Gaussian(samples=1000, batch=1000))
        slow, quick = medians(
            {
                "loop": lambda: loop.step(lambda: function(x)),
                "batched": lambda: batched.step(lambda stacks: function(stacks[x])),
            }
        ).values()
        print(f"1,000 samples of {name}: loop {slow:.1f} ms, batched {quick:.2f} ms")

    compare("a sum of 10 sines", 10, lambda x: x.sin().sum(dim=-1))
    compare(
        "the thesis's ZONE-M loss",
        1,
        lambda z: (0.7 * z.sigmoid() + 1.3 * z.square().log1p()).sum(dim=-1),
    )


def graphs() -> None:
    def set_up(name: str) -> None:
        topology = Topology(name, 1024)
        topology.neighbors(0)
        topology.partners(0)
        repr(topology)

    times = medians({name: partial(set_up, name) for name in NAMES}, repeats=3)
    print("1,024 ranks:", ", ".join(f"{name} {value:.0f} ms" for name, value in times.items()))


def soak() -> None:
    """Run this one under torchrun, so that the transport is part of it."""
    model = torch.nn.Linear(64, 64)
    optimizer = pdopt.PairwiseSGD(model.parameters(), 0.01, 0.9)
    for step in range(1, 20_001):
        optimizer.zero_grad()
        (model(torch.randn(4, 64)) - torch.randn(4, 64)).square().mean().backward()
        optimizer.step()
        if step % 4000 == 0 and pdopt.agents.rank() == 0:
            print(f"step {step}: {meters.resident_bytes() / 1e6:.2f} MB resident")
    optimizer.close()


def main() -> None:
    usual = update, rounds, papers, gpu_path, pairwise_gpu_path, groups, codec, memory
    parts: dict[str, Callable[[], None]] = {
        part.__name__: part for part in (*usual, memory_format, oracle, graphs, soak)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=parts, help="default: all but soak; or on a GPU, papers")
    add("--device", choices=["cpu", "cuda"], default="cpu", help="for the part papers")
    args = parser.parse_args()
    parts["papers"] = partial(papers, args.device)
    torch.set_num_threads(1)
    for name in args.only or (["papers"] if args.device == "cuda" else list(parts)[:-1]):
        parts[name]()


if __name__ == "__main__":
    main()
