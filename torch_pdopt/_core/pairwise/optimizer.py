"""The shell of the methods that step, and then average with one neighbour."""

import warnings
from typing import Any, ClassVar

import networkx as nx
import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.checks import inspection
from torch_pdopt._core.checks.settings import Settings, counted
from torch_pdopt._core.gradients import centering
from torch_pdopt._core.gradients.objective import Closure
from torch_pdopt._core.pairwise.coefficients import Cadence, Coefficients
from torch_pdopt._core.pairwise.update import Action, Chunks, Rule, Update
from torch_pdopt._core.shell import Shell, ShellOptions
from torch_pdopt._core.state.bucket import Bucket, apply_prox, is_elementwise
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._exchange.meetings import Meeting
from torch_pdopt._flat import is_large, local
from torch_pdopt.compress import Compressor, Quantize
from torch_pdopt.compress._base import is_coarse, require_compressor
from torch_pdopt.prox import ProxFunction
from torch_pdopt.topology import Topology

_FOUR_BITS = Quantize(4)


class PairwiseOptions(ShellOptions, total=False):
    """The keywords of both pairwise optimizers; see ``PairwiseSGD``."""

    rounds: int
    interval: int
    compressor: Compressor | None
    topology: "str | nx.Graph"
    prox: ProxFunction | None
    compile: bool


class PairwiseOptimizer(Shell):
    """Orders a step's sweeps and meetings. Subclasses supply the rule and its coefficients."""

    _keywords = ("rounds", "interval", "compressor", "topology", "compile")
    _portable_state = ("point", "momentum_buffer", "second_moment")
    _takes_shards = True
    _rule: ClassVar[Rule]

    def _coefficients(self, settings: Settings) -> Coefficients:
        raise NotImplementedError

    def _allocate_moments(self, bucket: Bucket, now: Coefficients) -> None:
        raise NotImplementedError

    def _configure(
        self,
        rounds: int = 1,
        interval: int = 1,
        compressor: Compressor | None = _FOUR_BITS,
        topology: "str | nx.Graph" = "ring",
        compile: bool = False,
    ) -> None:
        self._compressor, self._compiled = require_compressor(compressor), bool(compile)
        self._topology = Topology(topology, self._transport.world_size)
        self._partners = self._topology.partners(self._transport.rank)
        self._peers = self._topology.neighbors(self._transport.rank)
        self._cadence = Cadence(
            len(self._partners), counted("rounds", rounds), counted("interval", interval)
        )
        if is_coarse(compressor):
            warnings.warn(
                f"{self._method} loses accuracy, and can diverge, with a compressor as coarse as "
                f"{compressor}; use Quantize with 3 bits or more, and interval= to send less",
                stacklevel=2,
            )

    def _reset_group(self, group: dict[str, Any]) -> None:
        group["lr_peak"] = 0.0

    def _check_group(self, group: dict[str, Any]) -> None:
        if misplaced := [name for name in self._keywords if name in group]:
            raise ValueError(f"{misplaced[0]}= is for the whole optimizer, not a parameter group")
        centering.share_of(group)
        self._coefficients(Settings(group, 1))

    def _facts(self, first_new_group: int = 0) -> dict[str, str]:
        # Averaging comes before the operator, so different ones would keep the ranks apart.
        proxes = {
            f"prox= of group {number}": inspection.describe_prox(group["prox"])
            for number, group in enumerate(self.param_groups)
            if group["consensus"]
        }
        return {**super()._facts(first_new_group), **proxes}

    def _network(self) -> dict[str, str]:
        return {
            **super()._network(),
            "topology": repr(self._topology),
            "compressor": repr(self._compressor),
            "number of rounds": str(self._cadence.rounds),
            "interval": str(self._cadence.interval),
        }

    def _new_bucket(self, params: list[Tensor], group: int) -> Bucket:
        # Small parameters first, so that they share messages and the wire starts early.
        limit = _device.chunk_size(params[0].device, self._compiled)
        params = sorted(params, key=lambda param: is_large(local(param).numel(), limit))
        return Bucket(params, group, self.state, limit)

    def _allocate(self) -> None:
        self._chunks = []
        for bucket in self._buckets:
            self._allocate_features(bucket)
            bucket.carry_the_rest(("dual", "momentum_buffer"))
            peers = self._peers if self._is_connected(bucket) else []
            self._chunks.append(
                Chunks(bucket, peers, self._compressor, self._cadence.rounds > 1, self._compiled)
            )
        self._layout = self._digest_layout(*(bucket.joined for bucket in self._shared_buckets()))
        self._headers = Headers(
            self._wire, self._late, self._peers, self._layout, len(self.param_groups)
        )
        self._met: set[int] = set()

    def _is_connected(self, bucket: Bucket) -> bool:
        return bool(self._peers and self.param_groups[bucket.group]["consensus"])

    def _allocate_features(self, bucket: Bucket) -> Coefficients:
        """Also runs in each step, because a scheduler can switch a feature on."""
        age = self._steps + 1 - bucket.joined
        now = self._coefficients(Settings(self.param_groups[bucket.group], age))
        if now.dual_step is not None and self._is_connected(bucket):
            bucket.buffer("dual")
        self._allocate_moments(bucket, now)
        return now

    def _step(self, closure: Closure | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        gradients = [bucket.gradients() for bucket in self._buckets]
        screening = self._screen(gradients)
        pending: dict[Update, Action] = {}
        for chunks, gradient in zip(self._chunks, gradients, strict=True):
            group = self.param_groups[chunks.bucket.group]
            update = Update(
                chunks, self._rule, self._allocate_features(chunks.bucket), self._compiled
            )
            pending[update] = update.descend(
                gradient, screening, centering.share_of(group), group["maximize"]
            )
        peaks = [Settings(group, 1).lr_peak for group in self.param_groups]
        with self._wire.all_or_nothing(self._steps + 1):
            for number in self._cadence.rounds_after(self._steps + 1):
                self._meet(number, pending)
            self._finish(pending)
        for group, peak in zip(self.param_groups, peaks, strict=True):
            group["lr_peak"] = peak
        return loss

    def _meet(self, number: int, pending: dict[Update, Action]) -> None:
        """Do what is pending for each chunk and send it; what arrives is then pending."""
        peer = self._partners[(number - 1) % len(self._partners)]
        if peer is None:
            return
        updates = [update for update in pending if self._is_connected(update.bucket)]
        proposals = [0.0] * len(self.param_groups)
        for update in updates:
            proposals[update.bucket.group] = update.now.dual_step or 0.0
        meeting = Meeting(
            self._wire,
            self._headers,
            peer,
            step=self._steps + 1,
            number=number,
            first=peer not in self._met,
            proposals=proposals,
        )
        self._met.add(peer)
        weights = {update: self._moment_weight(update.bucket, number) for update in updates}
        for update, weight in weights.items():
            update.expect(meeting, bool(weight))
        for update, weight in weights.items():
            update.sweep(pending[update], update.send(meeting, bool(weight)))
        dual_steps = meeting.dual_steps()
        for update, weight in weights.items():
            dual_step = dual_steps[update.bucket.group] * (weight or 1)
            pending[update] = update.settle(meeting, bool(weight), dual_step)

    def _moment_weight(self, bucket: Bucket, number: int) -> int:
        if "second_moment" not in bucket.buffers:
            return 0
        return self._cadence.moment_weight(number - self._cadence.rounds_until(bucket.joined))

    def _finish(self, pending: dict[Update, Action]) -> None:
        """The last sweep, and the proximal operators."""
        for number, group in enumerate(self.param_groups):
            prox, updates = group["prox"], [u for u in pending if u.bucket.group == number]
            by_element = is_elementwise(prox)
            for update in updates:
                update.sweep(pending[update], *([update.shrink(prox)] if by_element else []))
            if prox is not None and not by_element and updates:
                buckets = [update.bucket for update in updates]
                for bucket in buckets:
                    bucket.push()  # or read() would take the step's own change for an outside edit
                flats = [update.bucket.read(out=update.chunks.spare) for update in updates]
                apply_prox(prox, buckets, flats, updates[0].now.prox_step)
                for bucket, flat in zip(buckets, flats, strict=True):
                    bucket.write(flat)

    def _save_extras(self) -> dict[str, Any]:
        return {"layout": self._layout, "met": sorted(self._met)}

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        self._met = set(extras["met"]) if extras and extras["layout"] == self._layout else set()
