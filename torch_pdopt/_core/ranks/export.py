"""One model from the ranks' models that has the zeros, and keeps the constraints, of a ``prox``.

With minibatches each rank thresholds its own noisy weights, so their mean is dense. But each rank's
weights also give a subgradient ``ξ_i``, and the mean of those says which weights belong at zero::

    T = 10·‖x − x̄‖ / ‖ξ‖                 the norms are over all ranks
    x̂ = prox_T(x̄ + T·ξ̄)

Where all ranks agree, ``x̂ = x̄``. For a constraint ``ξ`` is zero, and ``x̂`` is ``x̄``, projected.
Where the penalty is concave, too long a step no longer gives a rank its own ``x_i`` back from
``x_i + T·ξ_i``. So ``T`` is halved until even twice the step does.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torch_pdopt._core.checks.inspection import describe_prox
from torch_pdopt._core.proximal import is_elementwise
from torch_pdopt._exchange import collectives
from torch_pdopt._host import piece_size, pieces
from torch_pdopt._transport import Transport
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.prox import Prox, ProxFunction

_TINY_STEP = 1e-6
_REACH = 10  # How many times the ranks' disagreement a subgradient may move a weight.
_ERROR = 1e-4  # The share of their squared disagreement by which the ranks may miss their own x.

Model = Sequence[Tensor]
"""The tensors of one parameter group."""


@torch.no_grad()
def export_(
    transport: Transport, prox: ProxFunction | None, mean: Model, own: Sequence[Model]
) -> bool:
    """Turn ``mean`` into ``x̂``, unless the ranks' operators differ. All ranks must call it.

    ``own`` are those of the averaged models that this rank holds, on any device. Returns
    whether ``mean`` has changed.
    """
    if len(set(transport.gather(describe_prox(prox)))) > 1 or prox is None or not mean:
        return False
    distance, count = _sums(transport, _squared_distance(mean, own), len(own))
    if distance == 0 or not math.isfinite(distance):
        return False
    totals = [torch.zeros(tensor.shape, dtype=torch.float32, device="cpu") for tensor in mean]
    try:
        size = sum(_add_subgradient_(totals, prox, model, mean) for model in own)
    except (RuntimeError, TypeError) as error:
        size = math.nan
        warnings.warn(
            f"prox fails in float64, so this is the plain mean: {error}", PdoptWarning, stacklevel=2
        )
    (size,) = _sums(transport, size)
    if math.isnan(size):
        return False
    collectives.average_(transport, totals)
    step = _REACH * math.sqrt(distance / size) if size else _TINY_STEP
    while step > _TINY_STEP:
        (missed,) = _sums(transport, sum(_error_of(2 * step, prox, model, mean) for model in own))
        if missed <= _ERROR * distance:
            break
        step /= 2
    for total in totals:
        total.mul_(step * transport.world_size / count)

    def results() -> Iterator[tuple[list[Tensor], Tensor]]:
        for targets, shifts in _units(prox, mean, totals):
            yield (
                targets,
                prox(_joined(prox, targets, targets) + _joined(prox, shifts, targets), step),
            )

    # Functions cannot be compared, but their results can.
    if describe_prox(prox) != repr(prox):
        fingerprint = collectives.digest(result for _, result in results())
        if len(set(transport.gather(fingerprint))) > 1:
            return False
    moved = sum(float((result - _joined(prox, at, at)).square().sum()) for at, result in results())
    if not max(transport.gather(moved)) <= _REACH**2 * distance / count:
        warnings.warn(
            f"prox={prox!r} would move the mean far beyond the ranks' own models, so this is the "
            "plain mean, which may lack its zeros and break its constraints",
            PdoptWarning,
            stacklevel=2,
        )
        return False
    for targets, result in results():
        _scatter(result, targets)
    return True


def _sums(transport: Transport, *numbers: float) -> list[float]:
    return [sum(column) for column in zip(*transport.gather(numbers), strict=True)]


def _squared_distance(mean: Model, own: Sequence[Model]) -> float:
    total = 0.0
    size = piece_size(mean)
    for model in own:
        for tensor, center in zip(model, mean, strict=True):
            for part, middle in zip(pieces(tensor, size), pieces(center, size), strict=True):
                total += float((part.to(middle.device, torch.float64) - middle).square().sum())
    return total


def _add_subgradient_(totals: Model, prox: ProxFunction, model: Model, mean: Model) -> float:
    """Returns its squared norm."""
    size = 0.0
    for means, tensors, targets in _units(prox, mean, model, totals):
        subgradient = _subgradient(prox, _joined(prox, tensors, means))
        size += float(subgradient.square().sum())
        _scatter(subgradient, targets, lambda target, part: target.add_(part.to(target)))
    return size


def _subgradient(prox: ProxFunction, x: Tensor) -> Tensor:
    """Comparing two steps cancels what a constraint does."""
    return (prox(x.clone(), _TINY_STEP) - prox(x.clone(), 2 * _TINY_STEP)) / _TINY_STEP


def _error_of(step: float, prox: ProxFunction, model: Model, mean: Model) -> float:
    """The squared distance of ``prox(x + step·ξ)`` from ``x``, as far as that is feasible."""
    error = 0.0
    for means, tensors in _units(prox, mean, model):
        x = _joined(prox, tensors, means)
        subgradient = _subgradient(prox, x)
        feasible = prox(x + _TINY_STEP * subgradient, _TINY_STEP)
        error += float((prox(feasible + step * subgradient, step) - feasible).square().sum())
    return error


def _units(prox: ProxFunction, *models: Model) -> Iterator[tuple[list[Tensor], ...]]:
    """What one application of the operator sees, in each of these models of one shape."""
    if _acts_on_group(prox):
        yield tuple(map(list, models))
        return
    size = piece_size(models[0]) if is_elementwise(prox) else max(t.numel() for t in models[0])
    for tensors in zip(*models, strict=True):
        for parts in zip(*(pieces(tensor, size) for tensor in tensors), strict=True):
            yield tuple([part] for part in parts)


def _acts_on_group(prox: ProxFunction) -> bool:
    return isinstance(prox, Prox) and prox.scope == "group"


def _joined(prox: ProxFunction, unit: list[Tensor], like: list[Tensor]) -> Tensor:
    """A float64 copy as the operator takes it, on the device of ``like``."""
    wide = [tensor.to(like[0].device, torch.float64, copy=True) for tensor in unit]
    return torch.cat([tensor.flatten() for tensor in wide]) if _acts_on_group(prox) else wide[0]


def _scatter(
    values: Tensor, unit: list[Tensor], write: Callable[[Tensor, Tensor], Tensor] = Tensor.copy_
) -> None:
    parts = values.flatten().split([tensor.numel() for tensor in unit])
    for tensor, part in zip(unit, parts, strict=True):
        write(tensor, part.view(tensor.shape))
