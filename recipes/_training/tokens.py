"""From text to one rank's batches of tokens."""

import argparse
import functools
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from torch import Tensor
from torch_pdopt.recipes._training import notes
from torch_pdopt.recipes._training.datasets import gather, on_all_ranks
from torch_pdopt.recipes._training.feed import indices_on

import torch_pdopt as pdopt

Texts = tuple[str, ...]
_END = "<|end|>"
_FILE = "tokenizer.json"
FEWEST_TOKENS = 257  # the bytes, and the end of a file
_HELD_OUT_RUN = 8  # windows in a row, so that a test window seldom continues a training one
_TEST_WINDOWS = 512
_TEST_TOKENS = 1024  # in a batch, whose logits take much memory with a large vocabulary
_PIECE = 1 << 16
_WORD_END = re.compile(r"(?<=\S)[ \n]")


class Vocabulary(NamedTuple):
    json: str
    """A tokenizer, as ``tokenizer.json`` holds it."""
    end: str
    """What follows each file."""
    start: tuple[int, ...] = ()
    """The tokens that the model expects at the beginning of its input."""


def _pieces(text: str) -> Iterator[str]:
    """The tokenizer takes over a hundred times its input's memory. No token spans a word's end."""
    start = 0
    while start < len(text):
        end = _WORD_END.search(text, start + _PIECE, start + 4 * _PIECE)
        stop = end.start() if end else start + 4 * _PIECE
        yield text[start:stop]
        start = stop


def _encode(tokenizer: Tokenizer, texts: Texts, end: str) -> Tensor:
    pieces = (piece for text in texts for piece in itertools.chain(_pieces(text), [end]))
    encoded = (
        tokenizer.encode_batch_fast([piece], add_special_tokens=False)[0].ids for piece in pieces
    )
    return torch.cat([torch.tensor(ids, dtype=torch.int32) for ids in encoded])


@functools.lru_cache(maxsize=1)
def _train_tokenizer(texts: Texts, size: int) -> str:
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=size,
        special_tokens=[_END],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator((piece for text in texts for piece in _pieces(text)), trainer)
    if (found := tokenizer.get_vocab_size()) < size:
        raise ValueError(
            f"the text is too small for --vocab-size {size}, as it yields only {found} tokens; "
            "give more text or a smaller vocabulary"
        )
    return tokenizer.to_str()


def shared_tokenizer(texts: Texts, size: int) -> Vocabulary:
    """Rank 0's byte-pair vocabulary."""
    is_first = pdopt.agents.rank() == 0
    own = on_all_ranks(lambda: _train_tokenizer(texts, size) if is_first else "")
    return Vocabulary(gather(own)[0], _END)


def of_checkpoint(directory: Path | None) -> Vocabulary | None:
    """The one that the weights in ``directory`` were trained with, if any node has such weights."""
    if directory is None or not any(gather(any(directory.glob("step-*.pt")))):
        return None
    path = directory / _FILE

    def read() -> str:
        if not path.exists():
            return ""
        try:
            return Tokenizer.from_file(str(path)).to_str()
        except Exception as error:  # It raises nothing narrower.
            raise ValueError(f"{path} is damaged ({error}); restore it, or delete it") from None

    found = next(filter(None, gather(on_all_ranks(read))), None)
    if found is None:
        notes.show([f"{path} is missing, so the weights fit only if the text is as it was"])
        return None
    return Vocabulary(found, _END)


def tokens_of(vocabulary: Vocabulary) -> dict[str, int]:
    return Tokenizer.from_str(vocabulary.json).get_vocab()


def _save(vocabulary: Vocabulary, directory: Path) -> None:
    """A checkpoint is of no use without it, and each node may have its own disk."""
    path = directory / _FILE
    is_in_use = path.exists() and any(directory.glob("step-*.pt"))
    if not is_in_use and int(os.environ.get("LOCAL_RANK", pdopt.agents.rank())) == 0:
        directory.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{pdopt.agents.rank()}.partial")
        partial.write_text(vocabulary.json, encoding="utf-8")
        partial.replace(path)


@functools.lru_cache(maxsize=1)  # simulated ranks share it
def _windows(
    sources: tuple[Texts, ...], vocabulary: Vocabulary, length: int
) -> list[tuple[Tensor, Tensor]]:
    """Each source's windows to train on, and the tenth that is held out."""
    tokenizer = Tokenizer.from_str(vocabulary.json)
    start = torch.tensor(vocabulary.start, dtype=torch.int32)
    splits = []
    for texts in sources:
        tokens = _encode(tokenizer, texts, vocabulary.end)
        width = length - len(start)
        windows = tokens[: len(tokens) // width * width].view(-1, width)
        windows = torch.cat([start.expand(len(windows), -1), windows], dim=1)
        held_out = torch.arange(len(windows)) // _HELD_OUT_RUN % 10 == 9
        splits.append((windows[~held_out], windows[held_out]))
    return splits


def _deal(sources: list[Tensor], args: argparse.Namespace) -> list[Tensor]:
    """Each rank's windows. Ranks share a source, or have several, if their numbers differ."""
    size = pdopt.agents.world_size()
    if args.partition == "iid":
        windows = torch.cat(sources)
        generator = torch.Generator().manual_seed(args.seed)
        return list(windows[torch.randperm(len(windows), generator=generator)].tensor_split(size))
    if size <= len(sources):
        return [torch.cat(sources[rank::size]) for rank in range(size)]
    places = (divmod(rank, len(sources)) for rank in range(size))
    return [sources[at][turn :: len(range(at, size, len(sources)))] for turn, at in places]


class TokenFeed:
    def __init__(
        self,
        sources: tuple[Texts, ...],
        vocabulary: Vocabulary,
        args: argparse.Namespace,
        device: torch.device,
    ) -> None:
        train, held_out = zip(*_windows(sources, vocabulary, args.context + 1), strict=True)
        shares = _deal(list(train), args)
        test = torch.cat(held_out)
        rank = pdopt.agents.rank()
        if len(set(gather(str([int(share.sum(dtype=share.dtype)) for share in shares])))) > 1:
            raise ValueError("the ranks read different text; give every node the same --data")
        count, poorest = min((len(share), owner) for owner, share in enumerate(shares))
        if count < args.batch_size or not len(test):
            raise ValueError(
                f"the text is too small for {len(shares)} ranks: rank {poorest} gets {count} "
                f"windows of {args.context} tokens for batches of {args.batch_size}, and "
                f"{len(test)} are left to test on; give more text, or fewer ranks"
            )
        positions = [torch.arange(len(share)) for share in shares]
        self._sampler = pdopt.data.ShareSampler(positions, rank, args.batch_size, args.seed)
        self.steps_per_epoch = len(self._sampler)
        self.loss_weight = self._sampler.loss_weight
        order = torch.randperm(len(test), generator=torch.Generator().manual_seed(0))
        self._test_batch = max(_TEST_TOKENS // args.context, 1)
        self._train = shares[rank].to(device)
        self._test = test[order[:_TEST_WINDOWS]].to(device)
        if args.checkpoint_dir:
            on_all_ranks(lambda: _save(vocabulary, args.checkpoint_dir))

    def training_batch(self, step: int) -> tuple[Tensor, Tensor]:
        windows = self._train[indices_on(self._train.device, self._sampler.batch(step))]
        return windows[:, :-1].long(), windows[:, 1:].long()

    def test_batches(self, which: slice) -> Iterator[tuple[Tensor, Tensor]]:
        for windows in self._test[which].split(self._test_batch):
            if len(windows):
                yield windows[:, :-1].long(), windows[:, 1:].long()

    def whole_share(self) -> Iterator[tuple[Tensor, Tensor]]:
        for windows in self._train.split(self._test_batch):
            yield windows[:, :-1].long(), windows[:, 1:].long()
