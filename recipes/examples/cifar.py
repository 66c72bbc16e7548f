"""Train ResNet-18 on CIFAR-10 without all-reduce, with ranks whose classes are skewed.

    torchrun --nproc-per-node 4 cifar.py
    python cifar.py --pretrained --data FOLDER

FOLDER may hold your own images, as train/CLASS/IMAGE and test/CLASS/IMAGE. The script saves after
each epoch and on SIGTERM or Ctrl-C. The same command then resumes.
"""

import argparse
import contextlib
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, models, ops, transforms

import torch_pdopt as pdopt

# Each averages with its two neighbours on a ring. ProxGPDA has no momentum, so its rate is larger.
METHODS = {
    "sppdm": (pdopt.SPPDM, {"lr": 0.02, "momentum": 0.9}),
    "compressed-pd": (pdopt.CompressedPD, {"lr": 0.02, "momentum": 0.9, "dual": 0.5}),
    "prox-gpda": (pdopt.ProxGPDA, {"lr": 0.1}),
}


def parse_args() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Train ResNet-18 without all-reduce.")
    parser.add_argument("--method", choices=METHODS, default="sppdm")
    parser.add_argument("--partition", choices=pdopt.data.SCHEMES, default="dirichlet")
    parser.add_argument("--pretrained", action="store_true", help="start from ImageNet's weights")
    parser.add_argument("--image-size", type=int, help="by default 32, or 224 if pretrained")
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--steps-per-epoch", type=int, help="by default one pass over the data")
    parser.add_argument("--batch-size", type=int, default=32, help="on each rank")
    parser.add_argument("--workers", type=int, default=2, help="of each rank's loader")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default="data")
    parser.add_argument("--checkpoints", default="runs/cifar", help="use one for each run")
    return parser.parse_args()


def load_data(root: Path, size: int) -> tuple[datasets.VisionDataset, datasets.VisionDataset]:
    resize = [transforms.Resize(size), transforms.CenterCrop(size)]
    augment = [transforms.RandomCrop(size, size // 8), transforms.RandomHorizontalFlip()]
    scale = [transforms.ToTensor(), transforms.Normalize([0.485, 0.456, 0.406], 0.226)]
    train, test = transforms.Compose(resize + augment + scale), transforms.Compose(resize + scale)
    if (root / "train").is_dir():
        return datasets.ImageFolder(root / "train", train), datasets.ImageFolder(
            root / "test", test
        )
    if os.environ.get("LOCAL_RANK", "0") == "0":
        datasets.CIFAR10(root, download=True)
    pdopt.agents.gather(None)  # The other ranks wait for the download.
    return datasets.CIFAR10(root, True, train), datasets.CIFAR10(root, False, test)


def build_model(classes: int, pretrained: bool) -> nn.Module:
    """BatchNorm would fit each rank's own classes, so it is frozen or replaced."""
    if not pretrained:
        return models.resnet18(num_classes=classes, norm_layer=partial(nn.GroupNorm, 2))
    model = models.resnet18(weights="DEFAULT", norm_layer=ops.FrozenBatchNorm2d)
    model.fc = nn.Linear(model.fc.in_features, classes)
    return model


def spare_from_signals(worker: int) -> None:
    """torchrun signals each rank's process group, but a loader must last until the ranks stop."""
    os.setpgrp()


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

    train_set, test_set = load_data(args.data, args.image_size or (224 if args.pretrained else 32))
    world_size = pdopt.agents.world_size()
    shares = pdopt.data.partition(train_set.targets, world_size, args.partition, args.seed)
    sampler = pdopt.data.ShareSampler(shares, rank, args.batch_size, args.seed)
    per_epoch = args.steps_per_epoch or len(sampler)
    workers: dict[str, Any] = {"num_workers": args.workers, "worker_init_fn": spare_from_signals}

    model = build_model(len(train_set.classes), args.pretrained)
    model.to(device)  # It needs no DDP wrapper.
    method, settings = METHODS[args.method]
    exchange: dict[str, Any] = {"rounds": "auto", "compressor": pdopt.compress.Quantize(4)}
    optimizer = method(model.parameters(), weight_decay=5e-4, **settings, **exchange, model=model)
    total = args.epochs * per_epoch
    peak = 0.1 if args.pretrained else 1.0  # A larger rate would undo what the model has learnt.
    scheduler = torch.optim.lr_scheduler.LambdaLR(  # It warms up for a tenth of the run.
        optimizer, lambda step: peak * min(10 * (step + 1) / total, 1 - step / total)
    )

    def position() -> dict[str, Any]:
        return {"scheduler": scheduler.state_dict()}

    with contextlib.suppress(FileNotFoundError):
        saved = pdopt.load_checkpoint(args.checkpoints, model, optimizer)
        scheduler.load_state_dict(saved["scheduler"])
        show(f"resumed at step {scheduler.last_epoch}")

    with pdopt.save_on_failure(args.checkpoints, model, optimizer, position) as stop:
        for epoch in range(scheduler.last_epoch // per_epoch, args.epochs):
            steps = range(scheduler.last_epoch, (epoch + 1) * per_epoch)
            batches = [sampler.batch(step) for step in steps]
            loader = DataLoader(train_set, batch_sampler=batches, **workers)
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
