"""The base class of the methods that step, and then average with one neighbour."""

import warnings
from collections.abc import Collection, Hashable, Iterator
from typing import Any, ClassVar

import networkx as nx
import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.checks import inspection
from torch_pdopt._core.gradients.objective import Closure
from torch_pdopt._core.gradients.preconditioner import Preconditioning
from torch_pdopt._core.optimizer import DecentralizedOptimizer, DecentralizedOptions
from torch_pdopt._core.pairwise.chunk import BucketContext, Chunk, StepPlan
from torch_pdopt._core.pairwise.coefficients import Coefficients
from torch_pdopt._core.pairwise.rules import Rule
from torch_pdopt._core.pairwise.step import Step, apply_proxes
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._core.settings import Settings, counted
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange import codecs
from torch_pdopt._exchange.pairwise import Neighbors
from torch_pdopt._flat import Packing
from torch_pdopt.compress import Compressor, Quantize
from torch_pdopt.compress._base import is_coarse, require_compressor
from torch_pdopt.prox import ProxFunction
from torch_pdopt.topology import Topology

_FOUR_BITS = Quantize(4)


class PairwiseOptions(DecentralizedOptions, total=False):
    """The keywords of both pairwise optimizers; see ``PairwiseSGD``."""

    rounds: int
    interval: int
    compressor: Compressor | None
    topology: "str | nx.Graph"
    prox: ProxFunction | None
    compile: bool
    step_in_backward: bool


class PairwiseOptimizer(DecentralizedOptimizer):
    """Lays the parameters out in chunks. Subclasses supply the rule and its coefficients."""

    _keywords: ClassVar[Collection[str]] = (
        "rounds",
        "interval",
        "compressor",
        "topology",
        "compile",
    )
    _portable_state = ("point", "momentum_buffer", "second_moment", "sketch")
    _takes_shards = True
    _rule: ClassVar[Rule]

    def _coefficients(self, settings: Settings) -> Coefficients:
        raise NotImplementedError

    def _moments(self, group: dict[str, Any]) -> tuple[str, ...]:
        """The buffers that the rule needs for this group, besides the dual."""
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
        self._neighbors = Neighbors(self._comm, self._topology, self._deferred)
        self._round_schedule = RoundSchedule(
            self._neighbors.matchings, counted("rounds", rounds), counted("interval", interval)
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
        Preconditioning.of(group)
        self._coefficients(Settings(group, 1))

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        # Averaging comes before the operator, so different ones would keep the ranks apart.
        proxes = {
            f"prox= of group {number}": inspection.describe_prox(group["prox"])
            for number, group in enumerate(self.param_groups)
            if group["consensus"]
        }
        return {**super()._must_match(first_new_group), **proxes}

    def _network(self) -> dict[str, str]:
        return {
            **super()._network(),
            "topology": repr(self._topology),
            "compressor": repr(self._compressor),
            "number of rounds": str(self._round_schedule.rounds),
            "interval": str(self._round_schedule.interval),
        }

    def _kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        """Groups that differ only in their scalars share chunks, so many cost as little as one."""
        alone = group["prox"] is not None or not codecs.tolerates_padding(self._compressor)
        features = bool(group["consensus"]), bool(group["maximize"]), self._buffers(group)
        return alone and (number,), *features, Preconditioning.of(group)

    def _buffers(self, group: dict[str, Any]) -> tuple[str, ...]:
        has_dual = group["dual"] and group["consensus"] and self._neighbors.ranks
        return ("dual", *self._moments(group)) if has_dual else self._moments(group)

    def _packing(self, device: torch.device, group: dict[str, Any]) -> Packing:
        limit = _device.chunk_size(device, self._compiled)
        return Packing(limit, whole_rows=True, stacked=any(Preconditioning.of(group)))

    def _in_order_of_layers(self, params: list[Tensor]) -> list[Tensor]:
        """Groups, such as those with and without weight decay, need not follow the model."""
        if self._model is None or len(self.param_groups) == 1:
            return params
        places: dict[Tensor, int] = {p: at for at, p in enumerate(self._model.parameters())}
        return sorted(params, key=lambda param: places.get(param, -1))

    def _peers(self) -> list[int]:
        return self._neighbors.ranks

    def _release(self) -> None:
        self._kits: list[BucketContext] = []
        self._chunks: list[Chunk] = []

    def _allocate(self) -> None:
        self._kits = list(map(self._equip, self._buckets))
        chunks = (Chunk(kit, i) for kit in self._kits for i in range(len(kit.bucket.blocks)))
        self._chunks = sorted(chunks, key=self._turn_of)
        self._layout = self._digest_layout(*self._joining_steps())
        shared = [chunk for chunk in self._chunks if chunk.kit.references]
        messages = self._digest_messages([(chunk.bucket, chunk.block) for chunk in shared])
        self._neighbors.reset(messages, len(self.param_groups))

    def _turn_of(self, chunk: Chunk) -> tuple[bool, int]:
        """The last layers first, as the backward pass completes them; local chunks at the end."""
        return not chunk.kit.references, -min(self._places[param] for param in chunk.params)

    def _equip(self, bucket: Bucket) -> BucketContext:
        group = self.param_groups[bucket.group]
        for name in self._buffers(group):
            bucket.buffer(name)
        bucket.keep_unused(("dual", "momentum_buffer"))
        return BucketContext(
            bucket,
            self._rule,
            self._neighbors.ranks if group["consensus"] else [],
            self._compressor,
            deflation=Preconditioning.of(group).deflation,
            several_rounds=self._round_schedule.rounds > 1,
            compiled=self._compiled,
        )

    def _joining_steps(self) -> Iterator[int]:
        """One for each shared group, dtype and device, which is how saved states count them."""
        for group, params in zip(self.param_groups, self._members, strict=True):
            if group["consensus"]:
                kinds = dict.fromkeys((p.dtype, p.device, self.state[p]["joined"]) for p in params)
                yield from (joined for _, _, joined in kinds)

    def _orders(self) -> dict[BucketContext, StepPlan]:
        step, schedule, orders = self._steps + 1, self._round_schedule, {}
        for kit in self._kits:
            bucket, group = kit.bucket, self.param_groups[kit.bucket.group]
            earlier = schedule.rounds_until(bucket.joined)
            rounds = schedule.rounds_after(step) if "second_moment" in bucket.buffers else ()
            orders[kit] = StepPlan(
                {
                    number: self._coefficients(
                        Settings(self.param_groups[number], step - bucket.joined)
                    )
                    for number in dict.fromkeys(bucket.groups)
                },
                Preconditioning.of(group).centering,
                group["maximize"],
                learns=kit.preconditioner.directions is not None
                and schedule.learns(step, bucket.joined),
                moment_weights={k: schedule.moment_weight(k - earlier) for k in rounds},
            )
        return orders

    def _begin(self, orders: dict[BucketContext, StepPlan]) -> Step:
        step, proposals = self._steps + 1, [0.0] * len(self.param_groups)
        for each in orders.values():
            for number, now in each.coefficients.items():
                proposals[number] = now.dual_step
        meetings = self._neighbors.meetings(
            step, self._round_schedule.rounds_after(step), proposals
        )
        return Step(self._chunks, orders, meetings)

    def _step(self, closure: Closure | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        gradients = {bucket: bucket.gradients() for bucket in self._buckets}
        check, orders = self._check_gradients(list(gradients.values())), self._orders()
        with self._comm.updating(self._steps + 1):
            step = self._begin(orders)
            while step.waiting:
                step.advance(gradients[step.waiting[0].bucket], check)
            self._end(step)
        return loss

    def _end(self, step: Step) -> None:
        step.finish()
        apply_proxes(self.param_groups, step.orders)
        used = {n: now.lr for each in step.orders.values() for n, now in each.coefficients.items()}
        for number, group in enumerate(self.param_groups):
            lr = used[number] if number in used else Settings(group, 1).lr
            group["lr_peak"] = max(group["lr_peak"], lr)

    def _save_extras(self) -> dict[str, Any]:
        return {"layout": self._layout, "met": sorted(self._neighbors.met)}

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        fits = extras is not None and extras["layout"] == self._layout
        self._neighbors.met = set(extras["met"]) if extras and fits else set()
