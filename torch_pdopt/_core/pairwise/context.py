"""What the chunks of one bucket have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.preconditioner import Preconditioner, Preconditioning
from torch_pdopt._core.kernels import Scalar
from torch_pdopt._core.pairwise.rule import Rates, Rule
from torch_pdopt._core.pairwise.scalars import RowGroups
from torch_pdopt._core.pairwise.signal import SignalMeter
from torch_pdopt._core.pairwise.tables import Tables
from torch_pdopt._core.settings import Settings
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._flat import FlatLayout, Packing
from torch_pdopt.compress._rows import RowScratch


class PlacedScalars(NamedTuple):
    """A step's ``Rates``, as one chunk's kernels take them."""

    weight_decay: Scalar | None
    shrinkage: Scalar | None
    discount: Scalar | None
    """``γ − 1``. Like every scalar, it is zero where it is ``None``."""
    k: Any


def _numbers(group: Rates) -> tuple[float | None, ...]:
    discount = group.round_weight - 1 or None
    return group.weight_decay, group.shrinkage, discount, *group.scalars


@dataclass
class StepPlan:
    """What one step asks of one bucket."""

    rates: Mapping[int, Rates]
    """By parameter group."""
    centering: float
    maximize: bool
    learns: bool
    _placed: dict[RowGroups, PlacedScalars] = field(default_factory=dict, compare=False)

    def scalars(self, rows: RowGroups) -> PlacedScalars:
        """They are kept for the step, as placing them on a GPU takes a copy."""
        if rows not in self._placed:
            by_group = [self.rates[group] for group in rows.groups]
            weight_decay, shrinkage, discount, *rest = rows.place(list(map(_numbers, by_group)))
            k = type(by_group[0].scalars)(*rest)
            self._placed[rows] = PlacedScalars(weight_decay, shrinkage, discount, k)
        return self._placed[rows]


class BucketContext:
    """The helpers of a bucket, which are allocated once.

    Attributes:
        is_shared: whether the bucket takes part in rounds.
        traded: the rule's traded buffer, if it has one and the bucket is shared.
        row_groups: by block. The blocks of one and the same group share an object.
    """

    def __init__(
        self,
        bucket: Bucket,
        rule: Rule,
        is_shared: bool,
        deflation: int,
        compiled: bool,
        tables: Tables,
    ) -> None:
        self.bucket = bucket
        self.rule = rule
        self.is_shared = is_shared
        self.compiled = compiled
        self._group_numbers = list(dict.fromkeys(bucket.groups))
        self.preconditioner = Preconditioner(bucket, deflation, compiled)
        self.row_scratch = RowScratch(bucket.dtype, bucket.device, bucket.longest // _device.ROW)
        self.traded = bucket.buffers[rule.traded] if is_shared and rule.traded else None
        self.cached_denominator = bucket.new_buffer() if self._needs_cached_denominator() else None
        is_measured = is_shared and rule.measures_signal
        self.meter = SignalMeter(bucket, rule.world_size, tables, compiled) if is_measured else None
        self.row_groups = {block: RowGroups(bucket, block, compiled) for block in bucket.blocks}
        alone: dict[int, RowGroups] = {}
        for block, rows in self.row_groups.items():
            if len(rows.groups) == 1:
                self.row_groups[block] = alone.setdefault(rows.groups[0], rows)

    def _needs_cached_denominator(self) -> bool:
        if self.traded is None:
            return False
        schedule = self.rule.schedule
        if schedule.rounds > 1:  # The first round averages the buffer that it is derived from.
            return True
        # An eager square root is slow on a CPU, where memory is less scarce than on a GPU.
        has_round_in_each_step = schedule.interval == 1 and not schedule.delay
        return has_round_in_each_step and _device.on_host(self.bucket.device) and not self.compiled

    def plan(self, groups: list[dict[str, Any]], step: int) -> StepPlan:
        """Read the settings of the bucket's groups for that step."""
        age = step - self.bucket.joined
        rates = {
            number: self.rule.rates(Settings(groups[number], age)) for number in self._group_numbers
        }
        first = groups[self.bucket.group]  # These settings are alike in all groups of a bucket.
        centering = Preconditioning.of(first).centering
        return StepPlan(rates, centering, first["maximize"], self.learns(step))

    def learns(self, step: int) -> bool:
        """Whether deflation learns in that step, whose rounds then carry the sketch."""
        is_deflated = self.preconditioner.directions is not None
        return is_deflated and self.rule.schedule.learns(step, self.bucket.joined)

    def renews(self, step: int) -> bool:
        """Whether a learning step ends with that step, in which its sketches are applied."""
        return self.learns(step - self.rule.schedule.delay if self.is_shared else step)

    def dual_weight(self, number: int, position: int) -> int:
        """``n``: for how many rounds that round moves the dual. With 0 it trades no buffer."""
        if self.traded is None:
            return 1
        return self.rule.schedule.trade_weight(number, self.bucket.joined, position)

    @cached_property
    def unpadded(self) -> tuple[FlatLayout, Tensor]:
        """Memory for the whole vector, for a proximal operator that needs it in one piece."""
        bucket = self.bucket
        layout = FlatLayout(bucket.held(), bucket.groups, Packing(bucket.numel, cut=False))
        return layout, _device.zeros(layout.numel, bucket.dtype, bucket.device)


Plans = Mapping[BucketContext, StepPlan]
