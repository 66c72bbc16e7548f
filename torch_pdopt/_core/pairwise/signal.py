"""Measures ``ρ``, the share of a rank's squared gradient that is an oscillation and not noise.

Noise is uncorrelated from step to step, and an oscillation is not. So after each step, for each
tensor, and with the cosines ``c₁`` and ``c₂`` of a sample of ``h`` with that of one and two steps
ago::

    fast ← fast + r·(−c₁ − fast)              both means start at 1
    slow ← slow + r·(c₁ − c₂ − slow)          a cosine is 0 if it is undefined
    ρ = max(fast, slow), within [0, 1]        r = max(0.05, 1/(step + 1))

A steady ``h`` raises neither mean. It may be only the pull of the rank's own data, which the other
ranks cancel. What they do not cancel stays in the momentum, and AdamW's rule counts it there.

The unit is really a piece of a block. A large tensor has a ``ρ`` for each of its blocks, and
tensors that share a row of 256 values use the ``ρ`` of the one that fills most of that row.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt._core.kernels import corrected
from torch_pdopt._core.pairwise.tables import IsTable, Tables
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._device import ROW
from torch_pdopt._flat import Block
from torch_pdopt._flat.layout import Piece

_SAMPLES = 1024
_STRIDE = 2654435761  # A large prime, so that the places cover a piece of any size evenly.
_RATE = 0.05
_TABLE_ROWS = 256
_TABLE_COLUMNS = 32  # Dropout leaves single zeros in a gradient, but not that many in one row.
_SHARES = (
    "own_share",  # w = ρ + (1 − ρ)/N, or 1/N in a token table
    "momentum_share",  # 1 − w, or 0 in a token table
    "is_table",  # 1 or 0; only a bucket with tables has this and the next
    "is_sparse",  # 1 if the last gradient had rows of zeros
)


class Probe(NamedTuple):
    """One block's part of a ``SignalMeter``."""

    shares: dict[str, Tensor]
    """By the names in ``_SHARES``. Each has a value for each row, or one for all of them."""
    places: Tensor
    h_samples: Tensor
    table_places: Tensor | None
    gradient_samples: Tensor | None

    def sample_gradient(self, gradient: Tensor) -> None:
        if self.table_places is not None and self.gradient_samples is not None:
            torch.index_select(gradient.view(-1), 0, self.table_places, out=self.gradient_samples)

    def sample_h(self, gradient: Tensor, dual: Tensor | None, skip: Tensor | None) -> None:
        """Form ``h`` at the places only, since a compiled kernel never stores all of it."""
        samples = torch.index_select(gradient.view(-1), 0, self.places, out=self.h_samples)
        dual = None if dual is None else dual.view(-1).index_select(0, self.places)
        corrected(samples, dual, skip, out=samples)


class SignalMeter:
    """Measures all the pieces of one bucket, with a fixed number of operators.

    Attributes:
        probes: one for each block. A step fills their samples, and then calls ``update``.
    """

    def __init__(self, bucket: Bucket, world_size: int, tables: Tables, compiled: bool) -> None:
        self._compiled = compiled
        self._world_size = world_size
        self._params: list[Tensor] = []
        owners = []
        pieces_of: dict[Block, list[Piece]] = {}
        for block in bucket.blocks:
            measured, owner_of_row = _owners_of_rows(block)
            pieces = [block.pieces[index] for index in measured]
            pieces_of[block] = pieces
            owners.append(owner_of_row + len(self._params))
            self._params += [bucket.params[piece.param] for piece in pieces]
        self._owner_of_row = torch.cat(owners).to(bucket.device, torch.int32)

        like = torch.empty(0, dtype=bucket.dtype, device=bucket.device)
        count = len(self._params)
        kinds = [tables.get(p) for p in self._params]
        has_tables = bucket.params[0] in tables
        self._always_table = like.new_tensor([kind is IsTable.ALWAYS for kind in kinds])
        self._is_sparse = like.new_tensor([kind is IsTable.IF_SPARSE for kind in kinds])
        self._h_samples = like.new_zeros(count, _SAMPLES)
        self._gradient_samples = None
        if has_tables:
            self._gradient_samples = like.new_zeros(count, _TABLE_ROWS, _TABLE_COLUMNS)
        self._history = like.new_zeros(2, count, _SAMPLES)
        self._oscillations = like.new_ones(2, count)
        names = _SHARES if has_tables else _SHARES[:2]
        self._shares = like.new_empty(len(names), len(self._owner_of_row), 1)
        self._write_shares()

        self.probes: dict[Block, Probe] = {}
        start = 0
        for block, pieces in pieces_of.items():
            own = slice(start, start + len(pieces))
            start = own.stop
            self.probes[block] = self._probe(bucket, block, pieces, own)

    def _probe(self, bucket: Bucket, block: Block, pieces: list[Piece], own: slice) -> Probe:
        """``own`` are the places of ``pieces`` among all that are measured."""
        # Compiled code would be compiled anew for another shape.
        rows = 1 if len(pieces) == 1 and not self._compiled else len(block) // ROW
        shares = self._shares.narrow(1, block.start // ROW, rows)
        places = torch.cat([_places_in(piece.span) for piece in pieces])
        table_places = gradient_samples = None
        if self._gradient_samples is not None:
            in_rows = [_places_in_rows(p.span, bucket.shapes[p.param][1]) for p in pieces]
            table_places = torch.cat(in_rows).to(bucket.device, torch.int32)
            gradient_samples = self._gradient_samples[own].view(-1)
        return Probe(
            {name: share.detach() for name, share in zip(_SHARES, shares, strict=False)},
            places.to(bucket.device, torch.int32),
            self._h_samples[own].view(-1).detach(),
            table_places,
            gradient_samples,
        )

    def update(self, step: int) -> None:
        """Take in the samples of the step that has just ended, counted from when the bucket joined.

        The means soon forget their start, since whatever inflates ``v`` early stays for long.
        """
        norms = torch.linalg.vector_norm(self._h_samples, dim=1, keepdim=True)
        directions = self._h_samples.div_(norms).nan_to_num_(0, 0, 0)
        c1, c2 = (self._history * directions).sum(-1)
        self._oscillations.lerp_(torch.stack([-c1, c1 - c2]), max(_RATE, 1 / (step + 1)))
        self._history[1].copy_(self._history[0])
        self._history[0].copy_(directions)
        if self._gradient_samples is not None:
            self._is_sparse.copy_((self._gradient_samples == 0).all(dim=2).any(dim=1))
        self._write_shares()

    def _write_shares(self) -> None:
        is_table = torch.maximum(self._always_table, self._is_sparse)
        signal = self._oscillations.amax(0).clamp_(0, 1) * (1 - is_table)
        own = signal + (1 - signal) / self._world_size
        shares = [own, (1 - own) * (1 - is_table), is_table, self._is_sparse][: len(self._shares)]
        torch.index_select(torch.stack(shares)[..., None], 1, self._owner_of_row, out=self._shares)

    def tables(self) -> list[Tensor]:
        """The parameters that count as token tables just now. It waits for the device."""
        flags = torch.maximum(self._always_table, self._is_sparse).tolist()
        return list(itertools.compress(self._params, flags))

    def state(self) -> tuple[Tensor, ...]:
        return self._history, self._oscillations, self._is_sparse

    def load_state(self, saved: list[Tensor]) -> None:
        for tensor, values in zip(self.state(), saved, strict=True):
            tensor.copy_(values)
        if self._gradient_samples is None:  # These weights were tables only in the saved run.
            self._is_sparse.zero_()
        self._write_shares()


def _owners_of_rows(block: Block) -> tuple[list[int], Tensor]:
    """The pieces that fill most of some row, and for each row its owner's place in that list."""
    owners = [0] * (len(block) // ROW)
    largest = [0] * (len(block) // ROW)
    for index, (_, _, _, span) in enumerate(block.pieces):
        for row in range(span.start // ROW, (span.stop - 1) // ROW + 1):
            filled = min(span.stop, (row + 1) * ROW) - max(span.start, row * ROW)
            if filled > largest[row]:
                owners[row] = index
                largest[row] = filled
    place = {owner: index for index, owner in enumerate(sorted(set(owners)))}
    return list(place), torch.tensor([place[owner] for owner in owners], device="cpu")


def _places_in(span: slice) -> Tensor:
    return span.start + torch.arange(_SAMPLES, device="cpu") * _STRIDE % (span.stop - span.start)


def _places_in_rows(span: slice, width: int) -> Tensor:
    """Some entries in each of some rows, for a piece that consists of a table's whole rows."""
    rows = torch.arange(_TABLE_ROWS, device="cpu") * _STRIDE % ((span.stop - span.start) // width)
    columns = torch.arange(_TABLE_COLUMNS, device="cpu") % width
    return (span.start + rows[:, None] * width + columns).flatten()
