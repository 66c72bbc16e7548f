"""Train on MNIST without all-reduce, with ranks that each see only a few of the digits.

    torchrun --nproc-per-node 4 mnist.py
    python mnist.py --method compressed-pd

It saves after each epoch and on SIGTERM or Ctrl-C. The same command then resumes.
"""

import argparse
import contextlib
import os
import sys
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

import torch_pdopt as pdopt

# Each averages with its two neighbours on a ring. ProxGPDA has no momentum, so its rate is larger.
METHODS = {
    "sppdm": (pdopt.SPPDM, {"lr": 0.05, "momentum": 0.9}),
    "compressed-pd": (pdopt.CompressedPD, {"lr": 0.05, "momentum": 0.9, "dual": 0.5}),
    "prox-gpda": (pdopt.ProxGPDA, {"lr": 0.3}),
}


def parse_args() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Train on MNIST without all-reduce.")
    parser.add_argument("--method", choices=METHODS, default="sppdm")
    parser.add_argument("--partition", choices=pdopt.data.SCHEMES, default="shards")
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--batch-size", type=int, default=32, help="on each rank")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", default="data", help="where MNIST is, or is downloaded to")
    parser.add_argument("--checkpoints", default="runs/mnist", help="use one for each run")
    return parser.parse_args()


def load_data(root: str) -> tuple[datasets.MNIST, datasets.MNIST]:
    if os.environ.get("LOCAL_RANK", "0") == "0":
        datasets.MNIST(root, download=True)
    pdopt.agents.gather(None)  # The other ranks wait for the download.
    transform = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.1307, 0.3081)])
    return datasets.MNIST(root, True, transform), datasets.MNIST(root, False, transform)


@torch.no_grad()
def evaluate(model: nn.Module, test_set: datasets.VisionDataset, device: torch.device) -> float:
    """The accuracy in percent. Each rank scores a part of the test set."""
    part = range(pdopt.agents.rank(), len(test_set), pdopt.agents.world_size())
    model.eval()
    correct = 0
    for images, labels in DataLoader(test_set, batch_size=250, sampler=part):
        correct += int((model(images.to(device)).argmax(1).cpu() == labels).sum())
    model.train()
    return 100 * sum(pdopt.agents.gather(correct)) / len(test_set)


def show(text: str, end: str = "\n") -> None:
    if pdopt.agents.rank() == 0:
        print(f"\r{text:<60}", end=end, flush=True)


def main() -> None:
    args = parse_args()
    rank = pdopt.agents.rank()  # Under torchrun this joins the job, and selects this rank's GPU.
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    torch.manual_seed(args.seed + rank)

    train_set, test_set = load_data(args.data)
    world_size = pdopt.agents.world_size()
    shares = pdopt.data.partition(train_set.targets, world_size, args.partition, args.seed)
    sampler = pdopt.data.ShareSampler(shares, rank, args.batch_size, args.seed)
    per_epoch = len(sampler)

    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10))
    model.to(device)  # It needs no DDP wrapper.
    method, settings = METHODS[args.method]
    exchange: dict[str, Any] = {"rounds": "auto", "compressor": pdopt.compress.Quantize(4)}
    optimizer = method(model.parameters(), **settings, **exchange, model=model)
    total = args.epochs * per_epoch
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / total)

    def position() -> dict[str, Any]:
        return {"scheduler": scheduler.state_dict()}

    with contextlib.suppress(FileNotFoundError):
        saved = pdopt.load_checkpoint(args.checkpoints, model, optimizer)
        scheduler.load_state_dict(saved["scheduler"])
        show(f"resumed at step {scheduler.last_epoch}")

    with pdopt.save_on_failure(args.checkpoints, model, optimizer, position) as stop:
        for epoch in range(scheduler.last_epoch // per_epoch, args.epochs):
            steps = range(scheduler.last_epoch, (epoch + 1) * per_epoch)
            loader = DataLoader(train_set, batch_sampler=[sampler.batch(step) for step in steps])
            for step, (images, labels) in zip(steps, loader, strict=True):
                if step % 10 == 0 and stop.agreed():  # SIGTERM or Ctrl-C has reached a rank.
                    pdopt.save_checkpoint(args.checkpoints, model, optimizer, **position())
                    sys.exit(f"stopped at step {step}; the same command resumes")
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(images.to(device)), labels.to(device))
                loss.backward()
                optimizer.step()
                scheduler.step()
                if step % 10 == 0:
                    bar = "#" * (30 * (step % per_epoch) // per_epoch)
                    show(f"epoch {epoch + 1} [{bar:<30}] loss {loss.item():.3f}", end="")
            pdopt.save_checkpoint(args.checkpoints, model, optimizer, **position())
            pdopt.prune_checkpoints(args.checkpoints)
            with optimizer.averaged():  # Within it, the model is the mean of all ranks' models.
                show(f"epoch {epoch + 1}: test accuracy {evaluate(model, test_set, device):.2f}%")


if __name__ == "__main__":
    main()
