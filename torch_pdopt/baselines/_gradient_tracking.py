"""Gradient tracking, also known as DIGing."""

from dataclasses import replace

from torch_pdopt._core.overlapped.coefficients import Coefficients, Form, heavy_ball_form
from torch_pdopt._core.overlapped.rules import Pull
from torch_pdopt._core.settings import Settings
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange.channels import Channel
from torch_pdopt.baselines._dsgd import GossipOptimizer


def _coefficients(settings: Settings) -> Coefficients:
    shared = heavy_ball_form(settings)
    return replace(shared, dual_step=shared.mixing)


class GradientTracking(GossipOptimizer):
    """Gossips the model and an estimate ``y`` of the mean gradient, so it sends twice as much::

        y ← W y + g − g_prev
        x ← prox(W x − lr·y)

    A ``prox`` must be the same on every rank. The arguments are those of ``DSGD``.
    """

    _baseline_form = Form(_coefficients)

    def _open_channels(self, bucket: Bucket) -> list[Channel]:
        return [*super()._open_channels(bucket), self._wiring.open_channel(bucket, "tracker")]

    def _pulls(self, bucket: Bucket, step: int) -> list[Pull]:
        # In terms of the common rule, y = g + μ, and μ moves against the disagreement in y.
        models = super()._pulls(bucket, step)
        tracker = self._wiring.channels[bucket][1]
        trackers = [Pull(m.peer, *tracker.pair(m.peer), 0.0, -m.dual_step) for m in models]
        return [model._replace(dual_step=0.0) for model in models] + trackers
