"""From text to one rank's batches of tokens."""

import argparse
import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from torch import Tensor
from torch_pdopt.recipes._training.datasets import gather, on_all_ranks
from torch_pdopt.recipes._training.feed import indices_on

import torch_pdopt as pdopt

Texts = tuple[str, ...]
_END = "<|end|>"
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


@functools.lru_cache(maxsize=1)  # simulated ranks share it
def _windows(
    sources: tuple[Texts, ...], vocabulary: Vocabulary, length: int
) -> list[tuple[Tensor, Tensor]]:
    """Each source's windows to train on, and the tenth that is held out."""
    tokenizer = Tokenizer.from_str(vocabulary.json)
    splits = []
    for texts in sources:
        tokens = _encode(tokenizer, texts, vocabulary.end)
        windows = tokens[: len(tokens) // length * length].view(-1, length)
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
        if args.checkpoint_dir and rank == 0:  # a checkpoint is of no use without it
            args.checkpoint_dir.mkdir(parents=True, exist_ok=True)
            Path(args.checkpoint_dir, "tokenizer.json").write_text(
                vocabulary.json, encoding="utf-8"
            )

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
