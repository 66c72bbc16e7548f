"""Train a byte-level transformer on your text files with AdamW, and print bits per byte.

torchrun --nproc-per-node 4 benchmarks/text.py prose.txt code.py headers.h table.csv

Rank i reads file i, wrapping round if there are fewer files; with --mixed every rank reads all.
The last tenth of each file is held out, and every rank's own model is tested on all of those.
"""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch_pdopt.recipes._command import one_line_errors, positive
from torch_pdopt.recipes._training.all_reduce import AllReduce, replicated
from transformer import Transformer

import torch_pdopt as pdopt

CONTEXT = 64
TEST_WINDOWS = 64
METHODS: dict[str, dict[str, Any]] = {
    "all-reduce": {},
    "all-reduce-deflated": {"centering": 0.95, "deflation": 8},
    "powersgd": {},
    "powersgd-deflated": {"centering": 0.95, "deflation": 8},
    "pairwise": {},
    "pairwise-deflated": {"deflation": 8},
    "pairwise-deflated-interval-8": {"deflation": 8, "interval": 8},
}


def read(path: Path) -> tuple[Tensor, Tensor]:
    """The windows to train on, and those to test on."""
    data = path.read_bytes()
    if len(data) < 20 * CONTEXT:
        raise ValueError(f"{path} has {len(data)} bytes; give at least {20 * CONTEXT}")
    parts = torch.frombuffer(bytearray(data), dtype=torch.uint8).tensor_split([len(data) * 9 // 10])
    train, test = (part.unfold(0, CONTEXT + 1, 1) for part in parts)
    return train, test[torch.linspace(0, len(test) - 1, TEST_WINDOWS).long()]


def loss_of(model: nn.Module, windows: Tensor) -> Tensor:
    return nn.functional.cross_entropy(model(windows[:, :-1]), windows[:, 1:])


def train(
    method: str, lr: float, texts: list[tuple[Tensor, Tensor]], args: argparse.Namespace
) -> str:
    rank, device = pdopt.agents.rank(), "cuda" if torch.cuda.is_available() else "cpu"
    torch.manual_seed(args.seed)
    model = Transformer(args.width, args.layers, CONTEXT).to(device)
    ranks: Any
    if method.startswith("pairwise"):
        optimizer = ranks = pdopt.PairwiseAdamW(model.parameters(), lr, **METHODS[method])
    else:
        groups = [{"params": model.parameters()}]
        optimizer = replicated("AdamW", groups, lr=lr, **METHODS[method])  # type: ignore[assignment]
        ranks = AllReduce(model, optimizer, simulated=False, powersgd="powersgd" in method)
    own = [text for text, _ in texts] if args.mixed else [texts[rank % len(texts)][0]]
    torch.manual_seed(args.seed + 1 + rank)
    for step in range(args.steps):
        warm_up = min(1, 10 * (step + 1) / args.steps)
        optimizer.param_groups[0]["lr"] = (
            lr * warm_up * math.cos(math.pi * step / args.steps / 2) ** 2
        )
        sources = (own[kind] for kind in torch.randint(len(own), [args.batch_size]))
        windows = torch.stack([text[int(torch.randint(len(text), ()))] for text in sources])
        optimizer.zero_grad()
        loss_of(getattr(ranks, "forward", model), windows.to(device).long()).backward()
        optimizer.step()
    with torch.no_grad():
        test = torch.cat([windows for _, windows in texts]).to(device).long()
        worst = max(pdopt.agents.gather(float(loss_of(model, test)) / math.log(2), data_only=True))
    return f"| {method} | {lr:g} | {worst:.3f} | {ranks.stats.bytes_sent / 1e6:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("files", type=Path, nargs="+", help="one kind of text in each")
    add("--mixed", action="store_true", help="every rank reads every kind")
    add(
        "--only",
        nargs="+",
        choices=METHODS,
        default=list(METHODS),
        metavar="NAME",
        help=", ".join(METHODS),
    )
    add("--lr", type=float, nargs="+", default=[0.01], help="each is tried; default: 0.01")
    add("--steps", type=positive, default=400, help="default: 400")
    add("--batch-size", type=positive, default=8, help="windows for each rank; default: 8")
    add("--width", type=int, choices=[32, 64, 128, 256, 512], default=64, help="default: 64")
    add("--layers", type=positive, default=2, help="default: 2")
    add("--seed", type=int, default=0, help="default: 0")
    args = parser.parse_args()
    with one_line_errors(OSError, ValueError, pdopt.PeerError, FloatingPointError):
        texts = [read(path) for path in args.files]
        if not args.mixed and len(texts) > pdopt.agents.world_size():
            raise ValueError(f"{len(texts)} kinds of text need as many ranks, or --mixed")
        show = print if pdopt.agents.rank() == 0 else lambda *_, **__: None
        show("| Method | lr | Worst rank's bits per byte | MB sent per rank |\n|---|---|---|---|")
        for method in args.only:
            for lr in args.lr:
                show(train(method, lr, texts, args), flush=True)


if __name__ == "__main__":
    main()
