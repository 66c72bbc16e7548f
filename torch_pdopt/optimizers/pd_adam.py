"""Adam's metric on the primal-dual rule."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.adam_prox import AdamProx, apply_in_metric
from torch_pdopt._core.overlapped.coefficients import Coefficients, Form, learning_rate_form
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt._core.overlapped.rules import Pull
from torch_pdopt._core.settings import Settings
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange.channels import Channel, OccasionalChannel
from torch_pdopt.prox import ProxFunction


class PDAdam(GraphOptimizer):
    """The counterpart of ``torch.optim.AdamW``. It is in no paper and has no convergence proof.

    It is ``SPPDM`` with ``momentum = β₁`` in a diagonal metric. With ``v`` Adam's bias-corrected
    second moment of ``h = g + μ``::

        μ ← μ + dual·mixing / lr_peak · Σ_j w_ij H_ij (x_i − x_j)
        x ← prox(s − lr·(1 − β₁)·(h / (√v + ε) + weight_decay·s) − mixing·D)

    ``H_ij`` is the harmonic mean of the two ends' ``√v + ε``, which they exchange uncompressed
    after each of the first 10 steps and every 50th.

    With ``decoupled_prox=False`` the proximal step is ``lr·(1 − β₁) / (√v + ε)``, and the run
    minimises the loss plus the regulariser. With ``True`` it is ``lr·(1 − β₁)`` in every
    coordinate, like decoupled weight decay. The default acts as ``True``, and warns.

    A weight that only one rank has a gradient for barely moves: the other ranks' ``√v + ε`` is
    tiny there, so the dual cannot release it. ``PairwiseAdamW`` has no such limit.

    ``lr``, ``betas``, ``eps`` and ``weight_decay`` are AdamW's; the rest are ``SPPDM``'s.

    Example::

        optimizer = PDAdam(model.parameters(), lr=1e-3, weight_decay=0.01)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        mixing: float = 1.0,
        dual: float = 0.2,
        centering: float = 0.0,
        deflation: int = 0,
        decoupled_prox: bool | None = None,
        **options: Unpack[GraphOptions],
    ) -> None:
        self._adam_prox = AdamProx(type(self).__name__, decoupled_prox)
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "mixing": mixing,
            "dual": dual,
            "centering": centering,
            "deflation": deflation,
        }
        super().__init__(params, defaults, Form(_coefficients), **options)

    def _settings(self, group: dict[str, Any]) -> Settings:
        self._adam_prox.check(group)
        return super()._settings(group)

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        decoupled = str(not self._adam_prox.in_metric)
        return {**super()._must_match(first_new_group), "decoupled_prox": decoupled}

    def _apply_prox(self, prox: ProxFunction, buckets: list[Bucket], now: Coefficients) -> None:
        if not self._adam_prox.in_metric:
            super()._apply_prox(prox, buckets, now)
            return
        assert now.adam is not None
        for bucket in buckets:
            moment = bucket.buffers["second_moment"]
            apply_in_metric(prox, bucket.iterate, moment, now.step_size, eps=now.adam[1])

    def _open_channels(self, bucket: Bucket) -> list[Channel]:
        eps = self.param_groups[bucket.group]["eps"]
        scales = OccasionalChannel(
            bucket.replica_buffer("scale", initial=lambda flat: flat.fill_(eps)),
            lambda suffix: bucket.replica_buffer(f"scale_{suffix}"),
            self._wiring.exchange.schedule,
            due=partial(_scale_is_due, bucket.joined),
        )
        return [*super()._open_channels(bucket), scales]

    def _pulls(self, bucket: Bucket, step: int) -> list[Pull]:
        scales = self._wiring.channels[bucket][1]
        return [
            edge._replace(scales=scales.pair(edge.peer)) for edge in super()._pulls(bucket, step)
        ]

    def _start_exchange(self, coefficients: list[Coefficients]) -> None:
        for bucket in self._wiring.channels:
            if _scale_is_due(bucket.joined, self._steps + 1):
                scale = torch.sqrt(bucket.buffers["second_moment"], out=bucket.buffers["scale"])
                scale.add_(self.param_groups[bucket.group]["eps"])
        super()._start_exchange(coefficients)


def _scale_is_due(joined: int, step: int) -> bool:
    return step - joined <= 10 or (step - joined) % 50 == 0


def _coefficients(settings: Settings) -> Coefficients:
    beta1, beta2 = settings.betas
    shared = learning_rate_form(settings)
    step_size = shared.step_size * (1 - beta1)
    return replace(
        shared,
        step_size=step_size,
        inertia=beta1,
        lookahead=beta1,
        weight_decay=0.0,
        shrinkage=step_size * shared.weight_decay,
        adam=(beta2, settings.read("eps", "(0, inf)")),
    )
