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
from torch_pdopt.recipes._training.gpt import Transformer
from torchvision.models import resnet18, resnet50

import torch_pdopt as pdopt
from torch_pdopt._core.schedule import FIRST_ROUNDS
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
            times[name].append(1e3 * (time.perf_counter() - started) / calls)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def parameters(copies: int = 1) -> list[torch.Tensor]:
    """ResNet-18's 62 tensors and 11.2 M values, with gradients."""
    return with_gradients([param.shape for param in resnet18(num_classes=10).parameters()] * copies)


def with_gradients(shapes: Sequence[Sequence[int]]) -> list[torch.Tensor]:
    params = [torch.randn(shape, requires_grad=True) for shape in shapes]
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
    steps = {"fused SGD": torch.optim.SGD(perceptron(), 1e-3, momentum=0.9, fused=True).step}
    for compile, count in itertools.product((False, True), (few, many)):
        options = {"rounds": count, "compressor": Quantize(4), "compile": compile}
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


def gpu_path() -> None:
    with torch.device("meta"):
        models = {"ResNet-50": resnet50(), "transformer": Transformer(2048, 18, 2048, 32_000)}
    estimates = traffic.compiler_estimates(pdopt.PairwiseAdamW)
    for name, model in models.items():
        shapes = [param.shape for param in model.parameters()]
        for mode, known in (("eager", None), ("compiled", estimates)):
            usual, mean = traffic.count(pdopt.PairwiseAdamW, shapes, known)
            print(
                f"PairwiseAdamW, {name} ({sum(s.numel() for s in shapes) / 1e6:.0f} M), {mode}: "
                f"{usual[0]:.0f} bytes per parameter in {usual[1]:.0f} operators; "
                f"{mean[0]:.0f} in {mean[1]:.0f} with the second moment's rounds"
            )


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


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            update,
            rounds,
            gpu_path,
            groups,
            codec,
            memory,
            memory_format,
            oracle,
            graphs,
            soak,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=list(parts)[:-1], help="default: all but soak"
    )
    torch.set_num_threads(1)
    for name in parser.parse_args().only:
        parts[name]()
