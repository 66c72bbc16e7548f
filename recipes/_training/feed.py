"""One rank's batches: sampled, augmented and normalised on its device."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn
from torch_pdopt.recipes._training.datasets import Split, on_all_ranks

import torch_pdopt as pdopt

_TEST_BATCH = 100


class Feed(Protocol):
    """Batches of inputs and targets."""

    steps_per_epoch: int
    loss_weight: float
    """The size of this rank's share, over the mean size."""

    def training_batch(self, step: int) -> tuple[Tensor, Tensor]: ...

    def test_batches(self, which: slice) -> Iterator[tuple[Tensor, Tensor]]: ...

    def whole_share(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each of this rank's training samples once, as it is."""


@dataclass(frozen=True)
class Task:
    model: nn.Module
    feed: Callable[[argparse.Namespace, torch.device], Feed]
    notes: Sequence[str] = ()
    """Such as better flags, if those given are known to train badly."""
    export: Callable[[], None] | None = None
    """Rank 0 calls it after the last step, while the model holds the mean."""


@dataclass(frozen=True)
class Images:
    train: Split
    test: Split
    mean: list[float]
    std: list[float]
    augment: bool = False


def indices_on(device: torch.device, indices: list[int]) -> Tensor:
    """Indexing a GPU's tensor with the host's would make the host wait."""
    return torch.tensor(indices, pin_memory=device.type == "cuda").to(device, non_blocking=True)


def memory_format(args: argparse.Namespace, device: torch.device) -> torch.memory_format:
    """On a CPU, ``channels_last`` saves a quarter of a float32 pass at 32 px.

    Smaller images gain less, and bfloat16 loses a little; see ``benchmarks/local.py``.
    """
    pays_on_a_cpu = getattr(args, "image_size", 0) >= 32 and args.amp == "off"
    if device.type == "cuda" or pays_on_a_cpu:
        return torch.channels_last
    return torch.contiguous_format


def _crop_and_flip(images: Tensor) -> Tensor:
    """Shift each image by up to an eighth of its side, and mirror half of them."""
    count, _, side, _ = images.shape
    margin = side // 8
    device = images.device
    padded = nn.functional.pad(images, [margin] * 4).permute(0, 2, 3, 1)
    shifts = torch.randint(2 * margin + 1, (2, count, 1), device=device)
    rows, columns = shifts + torch.arange(side, device=device)
    columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns.flip(1), columns)
    each = torch.arange(count, device=device)[:, None, None]
    return padded[each, rows[:, :, None], columns[:, None, :]].permute(0, 3, 1, 2)


class ImageFeed:
    def __init__(self, data: Images, args: argparse.Namespace, device: torch.device) -> None:
        rank, world_size = pdopt.agents.rank(), pdopt.agents.world_size()
        shares = pdopt.data.partition(
            data.train.labels,
            world_size,
            args.partition,
            args.seed,
            shards=args.shards,
            alpha=args.alpha,
        )
        positions = [torch.arange(len(share)) for share in shares]
        self._sampler = pdopt.data.ShareSampler(positions, rank, args.batch_size, args.seed)
        self.steps_per_epoch = len(self._sampler)
        self.loss_weight = self._sampler.loss_weight
        # Shuffled, so that the first few test images are a fair sample.
        order = torch.randperm(len(data.test.labels), generator=torch.Generator().manual_seed(0))
        images = on_all_ranks(lambda: (data.train.images(shares[rank]), data.test.images(order)))
        self._train = images[0].to(device), data.train.labels[shares[rank]].to(device)
        self._test = images[1].to(device), data.test.labels[order].to(device)
        self._mean, self._std = (
            255 * torch.tensor([data.mean, data.std], device=device)[..., None, None]
        )
        self._augment = data.augment
        self._memory_format = memory_format(args, device)

    def _normalise(self, images: Tensor) -> Tensor:
        return ((images - self._mean) / self._std).contiguous(memory_format=self._memory_format)

    def training_batch(self, step: int) -> tuple[Tensor, Tensor]:
        indices = indices_on(self._mean.device, self._sampler.batch(step))
        images, labels = (tensor[indices] for tensor in self._train)
        return self._normalise(_crop_and_flip(images) if self._augment else images), labels

    def test_batches(self, which: slice) -> Iterator[tuple[Tensor, Tensor]]:
        images, labels = (tensor[which].split(_TEST_BATCH) for tensor in self._test)
        for batch, targets in zip(images, labels, strict=True):
            if len(targets):
                yield self._normalise(batch), targets

    def whole_share(self) -> Iterator[tuple[Tensor, Tensor]]:
        images, labels = (tensor.split(_TEST_BATCH) for tensor in self._train)
        return zip(map(self._normalise, images), labels, strict=True)
