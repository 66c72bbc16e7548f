"""Small, unlike tasks, on which to compare an optimizer with AdamW.

Each task's rate was chosen for AdamW on the joint batch, and every optimizer gets that rate.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torchvision
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss
from torch_pdopt.recipes._training import gpt, texts, tokens

Samples = tuple[Tensor, ...]
_CONTEXT = 32
_TEST_SAMPLES = 1024


class Task(NamedTuple):
    """``batch`` counts the samples of all ranks together."""

    model: Callable[[], nn.Module]
    data: Callable[[Path], tuple[Samples, Samples]]
    loss: Callable[..., Tensor]
    batch: int
    steps: int
    lr: float


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _split(*columns: Tensor, test: int = _TEST_SAMPLES) -> tuple[Samples, Samples]:
    order = torch.randperm(len(columns[0]), generator=_generator())
    return tuple(c[order[test:]] for c in columns), tuple(c[order[:test]] for c in columns)


@functools.cache
def _text(vocabulary: int, _: Path) -> tuple[Samples, Samples]:
    """Windows of Python's library, and the number of the package that each is from."""
    sources = tuple(tuple(source.texts) for source in texts.python_library())
    tokenizer = tokens.shared_tokenizer(sum(sources, ()), vocabulary)
    train, test = (
        (torch.cat(part).long(), torch.cat([torch.full((len(w),), n) for n, w in enumerate(part)]))
        for part in zip(*tokens._windows(sources, tokenizer, _CONTEXT + 1), strict=True)
    )
    return train, _split(*test)[1]


@functools.cache
def _digits(folder: Path) -> tuple[Samples, Samples]:
    """MNIST's pictures, their labels, and the pictures with noise."""
    digits = torchvision.datasets.MNIST(folder, download=True)
    pictures = digits.data[:, None] / 255
    noise = torch.randn(pictures.shape, generator=_generator())
    return _split(pictures, digits.targets, pictures + noise / 2, test=4 * _TEST_SAMPLES)


@functools.cache
def _ratings(_: Path) -> tuple[Samples, Samples]:
    """Made-up ratings of rank 4, with noise. A few users and items are far commoner than most."""
    generator = _generator()
    count = 400_000
    ids = [
        torch.multinomial(torch.arange(1.0, size + 1) ** -0.7, count, True, generator=generator)
        for size in (3000, 2000)
    ]
    users, items = (torch.randn(3000, 4, generator=generator)[each] for each in ids)
    ratings = (users * items).sum(1) / 2 + torch.randn(count, generator=generator) / 2
    return _split(*ids, ratings, test=16 * _TEST_SAMPLES)


class Recommender(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.users = nn.Embedding(3000, 16)
        self.items = nn.Embedding(2000, 16)
        for table in (self.users, self.items):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, users: Tensor, items: Tensor) -> Tensor:
        return (self.users(users) * self.items(items)).sum(-1)


_LAYER = {"dropout": 0.0, "batch_first": True, "norm_first": True}


class EncoderDecoder(nn.Module):
    """It has three tables over one vocabulary, and a table of positions."""

    def __init__(self, vocabulary: int = 1024, width: int = 48) -> None:
        super().__init__()
        self.source, self.target = (nn.Embedding(vocabulary, width) for _ in range(2))
        self.places = nn.Embedding(_CONTEXT // 2, width)
        self.encoder = nn.TransformerEncoderLayer(width, 2, 2 * width, **_LAYER)  # type: ignore[arg-type]
        self.decoder = nn.TransformerDecoderLayer(width, 2, 2 * width, **_LAYER)  # type: ignore[arg-type]
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, vocabulary))
        for table in (self.source, self.target, self.places):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, source: Tensor, target: Tensor) -> Tensor:
        places = self.places(torch.arange(_CONTEXT // 2))
        mask = nn.Transformer.generate_square_subsequent_mask(_CONTEXT // 2)
        memory = self.encoder(self.source(source) + places)
        return self.head(self.decoder(self.target(target) + places, memory, mask))


def _text_classifier() -> nn.Module:
    return nn.Sequential(nn.EmbeddingBag(4096, 32), nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 8))


def _vision_transformer() -> nn.Module:
    model = torchvision.models.VisionTransformer(28, 7, 2, 2, 32, 64, num_classes=10)
    model.conv_proj = nn.Conv2d(1, 32, 7, 7)
    return model


def _autoencoder() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 4, 2, 1), nn.SiLU(), nn.Conv2d(8, 16, 4, 2, 1), nn.SiLU()),
        *(nn.Flatten(), nn.Linear(784, 16), nn.Linear(16, 784), nn.SiLU()),
        *(nn.Unflatten(1, (16, 7, 7)), nn.ConvTranspose2d(16, 8, 4, 2, 1), nn.SiLU()),
        nn.ConvTranspose2d(8, 1, 4, 2, 1),
    )


def _denoiser() -> nn.Module:
    return nn.Sequential(
        *(nn.Flatten(), nn.Linear(784, 96), nn.GELU(), nn.Linear(96, 96), nn.GELU()),
        *(nn.Linear(96, 784), nn.Unflatten(1, (1, 28, 28))),
    )


def _next_token(model: nn.Module, windows: Tensor, _: Tensor) -> Tensor:
    return cross_entropy(model(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())


def _second_half(model: nn.Module, windows: Tensor, _: Tensor) -> Tensor:
    half = _CONTEXT // 2
    scores = model(windows[:, :half], windows[:, half:-1])
    return cross_entropy(scores.flatten(0, 1), windows[:, half + 1 :].flatten())


def _label(model: nn.Module, inputs: Tensor, labels: Tensor, *_: Tensor) -> Tensor:
    return cross_entropy(model(inputs), labels)


def _rating(model: nn.Module, users: Tensor, items: Tensor, ratings: Tensor) -> Tensor:
    return mse_loss(model(users, items), ratings)


def _reconstruction(model: nn.Module, pictures: Tensor, *_: Tensor) -> Tensor:
    return 100 * mse_loss(model(pictures), pictures)


def _denoising(model: nn.Module, pictures: Tensor, _: Tensor, noisy: Tensor) -> Tensor:
    return 100 * mse_loss(model(noisy), pictures)


def _llama(vocabulary: int, batch: int, steps: int, lr: float) -> Task:
    model = functools.partial(gpt.build, "llama", 48, 2, _CONTEXT, vocabulary)
    return Task(model, functools.partial(_text, vocabulary), _next_token, batch, steps, lr)


TASKS = {
    "bytes": _llama(tokens.FEWEST_TOKENS, 32, 400, 0.003),
    "sub-words": _llama(1024, 32, 400, 0.006),
    "large-batch": _llama(1024, 256, 120, 0.006),
    "recommender": Task(Recommender, _ratings, _rating, 1024, 400, 0.04),
    "autoencoder": Task(_autoencoder, _digits, _reconstruction, 128, 400, 0.012),
    "denoiser": Task(_denoiser, _digits, _denoising, 128, 400, 0.006),
    "encoder-decoder": Task(
        EncoderDecoder, functools.partial(_text, 1024), _second_half, 64, 400, 0.012
    ),
    "text-classifier": Task(
        _text_classifier, functools.partial(_text, 4096), _label, 128, 400, 0.02
    ),
    "vit": Task(_vision_transformer, _digits, _label, 128, 400, 0.006),
}
