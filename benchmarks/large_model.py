"""ScalarZONE on distilgpt2, beside a forward pass, a plain MeZO loop and back-propagation.

torchrun --nproc-per-node 2 benchmarks/large_model.py

The text is Python's asyncio package. The methods come in the order of their memory, since a
process's peak never falls.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import transformers
from harness import records
from torch import Tensor, nn
from torch_pdopt.recipes._training import memory, texts

import torch_pdopt as pdopt

NAME = "distilbert/distilgpt2"
COMMAND = "torchrun --nproc-per-node 2 benchmarks/large_model.py"
BATCH, CONTEXT, TEST_BATCHES, MU = 4, 32, 8, 1e-3


def batches(seed: int) -> Tensor:
    text = "".join(texts.python_library()[0].texts)[:200_000]
    ids = transformers.AutoTokenizer.from_pretrained(NAME)(text, verbose=False).input_ids
    windows = torch.tensor(ids).unfold(0, CONTEXT, CONTEXT)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(seed))
    return windows[order[: len(order) // BATCH * BATCH]].view(-1, BATCH, CONTEXT)


def load() -> Any:
    return transformers.AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32).eval()


def loss_of(model: Any, batch: Tensor) -> Tensor:
    return model(batch, labels=batch, use_cache=False).loss


@torch.no_grad()
def mezo_step(model: nn.Module, closure: Callable[[], Tensor], lr: float, seed: int) -> None:
    def add(scale: float) -> None:
        torch.manual_seed(seed)
        for param in model.parameters():
            param.add_(torch.randn_like(param), alpha=scale)

    add(MU)
    ahead = closure()
    add(-2 * MU)
    slope = (ahead - closure()) / (2 * MU)
    add(MU)
    pdopt.agents.average_([slope])
    add(-lr * float(slope))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60, help="default: 60")
    parser.add_argument("--lr", type=float, default=2e-6, help="ScalarZONE's; default: 2e-6")
    args = parser.parse_args()
    rank, ranks = pdopt.agents.rank(), pdopt.agents.world_size()
    test, train = batches(seed=1).tensor_split([TEST_BATCHES])
    train = train[rank::ranks][: args.steps]

    @torch.no_grad()
    def result(model: nn.Module, **more: float) -> dict[str, float]:
        loss = statistics.mean(float(loss_of(model, batch)) for batch in test)
        peak = max(pdopt.agents.gather(memory.peak_bytes(torch.device("cpu"))))
        return {"test_loss": round(loss, 4), "peak_mb": round(peak / 1e6), **more}

    model = load()
    results = {"forward": result(model)}
    optimizer = pdopt.ScalarZONE(model.parameters(), args.lr, MU, model=model)
    for batch in train:
        optimizer.step(partial(loss_of, model, batch))
    results["ScalarZONE"] = result(model, bytes=round(optimizer.stats.bytes_sent / len(train)))

    seconds: dict[str, list[float]] = {"ScalarZONE": [], "MeZO": []}
    for seed, batch in enumerate(train[:5]):
        closure = partial(loss_of, model, batch)
        steps = partial(optimizer.step, closure), partial(mezo_step, model, closure, args.lr, seed)
        for times, step in zip(seconds.values(), steps, strict=True):
            started = time.perf_counter()
            step()
            times.append(time.perf_counter() - started)
    results["seconds"] = {name: round(statistics.median(t), 2) for name, t in seconds.items()}

    del model, optimizer, closure, steps, step
    model = load()
    wrapper = nn.parallel.DistributedDataParallel(model)
    sgd = torch.optim.SGD(model.parameters(), 1e-3)
    for batch in train:
        sgd.zero_grad()
        loss_of(wrapper, batch).backward()
        sgd.step()
    results["back-propagation"] = result(model)
    if rank == 0:
        print(*(f"{name}: {values}" for name, values in results.items()), sep="\n")
        if args == parser.parse_args([]) and ranks == 2:
            records.append(COMMAND, 1, results)


if __name__ == "__main__":
    main()
