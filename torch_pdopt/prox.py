"""Proximal operators: ``prox(v, t) = argmin r(u) + |u − v|² / 2t``.

Pass one as ``prox=`` to an optimizer or a parameter group. Any callable
``(tensor, step_size) -> tensor`` works too, and is applied to each parameter in its own shape.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Box",
    "ElasticNet",
    "Fantope",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Prox",
    "ProxFunction",
]

ProxFunction = Callable[[Tensor, float], Tensor]


class Prox(ABC):
    """Base class of the operators. ``scope`` says what one application sees.

    ``"element"``: any slice of values. ``"tensor"``: one parameter, in its shape.
    ``"group"``: the whole parameter group, as one vector.

    Under ``decoupled_prox=False``, an operator on elements gets a tensor with a step for each.
    """

    scope: ClassVar[Literal["element", "tensor", "group"]]

    @abstractmethod
    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        """Overwrite ``values`` with the result, and return them."""

    def __call__(self, values: Tensor, step_size: float) -> Tensor:
        return self.apply_(values.detach().clone(), step_size)

    def _require_one(self, name: str, value: Any) -> None:
        if _is_several(value):
            raise ValueError(
                f"{type(self).__name__} needs one number as {name}; only L1 and Box take one for "
                "each weight"
            )

    def _require_at_least(self, lowest: float, **arguments: float) -> None:
        for name, value in arguments.items():
            self._require_one(name, value)
            if not lowest <= value < math.inf:
                raise ValueError(f"{type(self).__name__} needs {name} >= {lowest}, got {value}")

    def _require_above(self, bound: float, name: str, value: float) -> None:
        self._require_one(name, value)
        if not bound < value < math.inf:
            raise ValueError(f"{type(self).__name__} needs {name} > {bound}, got {value}")


def _is_several(value: Any) -> bool:
    return not isinstance(value, float | int) and math.prod(np.shape(value)) != 1


class _ForEachWeight(Prox):
    """Its arguments may be tensors, which must broadcast to the shape of each parameter."""

    @property
    def scope(self) -> Literal["element", "tensor"]:  # type: ignore[override]
        return "tensor" if any(map(_is_several, vars(self).values())) else "element"

    def _store_as_tensors(self) -> None:
        for name, value in vars(self).items():
            if np.ndim(value):
                exact = torch.as_tensor(value, dtype=torch.float64).detach().clone()
                object.__setattr__(self, name, exact if exact.numel() != 1 else exact.item())

    def _fitted(self, argument: float | Tensor, values: Tensor) -> Any:
        if self.scope == "element":
            return argument
        argument = torch.as_tensor(argument, dtype=values.dtype).to(
            values.device, non_blocking=True
        )
        try:
            return argument.expand_as(values)
        except RuntimeError:
            raise ValueError(
                f"{type(self).__name__} has values of shape {tuple(argument.shape)}, which do not "
                f"fit a parameter of shape {tuple(values.shape)}; give that a group of its own"
            ) from None

    def __repr__(self) -> str:
        """Ranks compare it, so it must depend on all the values, and not on their device."""

        def shown(value: Any) -> str:
            if not _is_several(value):
                return repr(value)
            digest = hashlib.sha256(value.cpu().numpy().tobytes()).hexdigest()[:8]
            return f"<shape {tuple(value.shape)}, id {digest}>"

        arguments = (f"{name}={shown(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(arguments)})"


def _shrink_(values: Tensor, threshold: float | Tensor) -> Tensor:
    return values.sub_(values.clamp(-threshold, threshold))  # type: ignore[arg-type]


def _either(
    condition: bool | Tensor, if_true: Callable[[], Tensor], if_false: Callable[[], Tensor]
) -> Tensor:
    if isinstance(condition, Tensor):
        return torch.where(condition, if_true(), if_false())
    return if_true() if condition else if_false()


@dataclass(frozen=True, repr=False)
class L1(_ForEachWeight):
    """``weight · |u|₁``. Acts on each element; or on each tensor, if ``weight`` is one."""

    weight: float | Tensor

    def __post_init__(self) -> None:
        self._store_as_tensors()
        for extreme in torch.as_tensor(self.weight).aminmax():
            self._require_at_least(0, weight=extreme.item())

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        return _shrink_(values, step_size * self._fitted(self.weight, values))


@dataclass(frozen=True)
class ElasticNet(Prox):
    """``l1 · |u|₁ + l2/2 · |u|²``. Acts on each element."""

    l1: float
    l2: float
    scope = "element"

    def __post_init__(self) -> None:
        self._require_at_least(0, l1=self.l1, l2=self.l2)

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        return _shrink_(values, step_size * self.l1).div_(1 + step_size * self.l2)


@dataclass(frozen=True)
class NonNegative(Prox):
    """The constraint ``u >= 0``. Acts on each element."""

    scope = "element"

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        return values.clamp_(min=0)


@dataclass(frozen=True, repr=False)
class Box(_ForEachWeight):
    """``low <= u <= high``. Acts on each element; or on each tensor, if a bound is one."""

    low: float | Tensor
    high: float | Tensor

    def __post_init__(self) -> None:
        self._store_as_tensors()
        try:
            is_ordered = bool(torch.as_tensor(self.low <= self.high).all())
        except RuntimeError:  # The shapes differ.
            is_ordered = False
        if not is_ordered:
            raise ValueError(f"Box needs low <= high, got {self.low} and {self.high}")

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        return values.clamp_(self._fitted(self.low, values), self._fitted(self.high, values))


@dataclass(frozen=True)
class MCP(Prox):
    """The minimax concave penalty. Acts on each element.

    It is ``weight·|u| − u²/(2·gamma)`` up to ``|u| = gamma·weight``, and constant beyond.
    """

    weight: float
    gamma: float = 3.0
    scope = "element"

    def __post_init__(self) -> None:
        self._require_at_least(0, weight=self.weight)
        self._require_above(0, "gamma", self.gamma)

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        size = values.abs()

        def firm() -> Tensor:
            shrunk = (size - step_size * self.weight).clamp_(min=0)
            return shrunk.div_(1 - step_size / self.gamma).minimum(size)

        def hard() -> Tensor:  # The concave part wins, which leaves a threshold.
            return size.masked_fill(size <= self.weight * (step_size * self.gamma) ** 0.5, 0)

        return values.sign_().mul_(_either(step_size < self.gamma, firm, hard))


@dataclass(frozen=True)
class SCAD(Prox):
    """The smoothly clipped absolute deviation. Acts on each element.

    Its slope is ``weight`` up to ``|u| = weight`` and falls to zero at ``|u| = gamma·weight``.
    """

    weight: float
    gamma: float = 3.7
    scope = "element"

    def __post_init__(self) -> None:
        self._require_at_least(0, weight=self.weight)
        self._require_above(2, "gamma", self.gamma)

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        size = values.abs()
        weight = self.weight
        gamma = self.gamma
        soft = (size - step_size * weight).clamp_(min=0)

        def ramped() -> Tensor:
            ramp = ((gamma - 1) * size - step_size * gamma * weight) / (gamma - 1 - step_size)
            return soft.maximum(ramp).minimum(size)

        def jumping() -> Tensor:  # The middle piece is concave, so an outer one has the minimum.
            inner = soft.clamp(max=weight)
            flat = size.clamp(min=gamma * weight)
            inner_cost = (inner - size) ** 2 + 2 * step_size * weight * inner
            flat_cost = (flat - size) ** 2 + step_size * (gamma + 1) * weight**2
            return torch.where(inner_cost <= flat_cost, inner, flat)

        return values.sign_().mul_(_either(step_size < gamma - 1, ramped, jumping))


@dataclass(frozen=True)
class GroupLasso(Prox):
    """``weight`` times a sum of Euclidean norms. Acts on each tensor.

    With ``dim=None`` the tensor is one group. Otherwise each index along ``dim`` is a group:
    ``dim=0`` prunes the output units of a linear or convolutional layer.
    """

    weight: float
    dim: int | None = None
    scope = "tensor"

    def __post_init__(self) -> None:
        self._require_at_least(0, weight=self.weight)

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        if self.dim is not None and not -max(values.ndim, 1) <= self.dim < max(values.ndim, 1):
            raise ValueError(
                f"GroupLasso has dim={self.dim}, which a parameter of shape {tuple(values.shape)} "
                "lacks; give that a group of its own"
            )
        groups = values[None] if self.dim is None else values.movedim(self.dim, 0)
        groups = groups[..., None]  # so that there is always an axis to reduce
        norms = torch.linalg.vector_norm(groups, dim=tuple(range(1, groups.ndim)), keepdim=True)
        threshold = step_size * self.weight
        groups.mul_(torch.where(norms > threshold, 1 - threshold / norms, 0))
        return values


@dataclass(frozen=True)
class L2Ball(Prox):
    """The constraint ``|u|₂ <= radius``. Acts on the whole group."""

    radius: float
    scope = "group"

    def __post_init__(self) -> None:
        self._require_at_least(0, radius=self.radius)

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        norm = torch.linalg.vector_norm(values)
        return values.mul_(torch.where(norm > self.radius, self.radius / norm, 1))


@dataclass(frozen=True)
class L1Ball(Prox):
    """The constraint ``|u|₁ <= radius``. Acts on the whole group, and sorts a copy of it."""

    radius: float
    scope = "group"

    def __post_init__(self) -> None:
        self._require_at_least(0, radius=self.radius)

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        excess = values.abs().flatten().sort(descending=True).values.cumsum(0) - self.radius
        counts = torch.arange(1, len(excess) + 1, device=values.device)
        return _shrink_(values, (excess / counts).max().clamp(min=0))


@dataclass(frozen=True)
class Fantope(Prox):
    """Symmetric matrices with eigenvalues in [0, 1] that sum to ``rank``. Acts on each tensor."""

    rank: int
    scope = "tensor"

    def __post_init__(self) -> None:
        self._require_at_least(1, rank=self.rank)

    def apply_(self, values: Tensor, step_size: float) -> Tensor:
        if values.ndim != 2 or not self.rank <= values.shape[0] == values.shape[1]:
            raise ValueError(
                f"Fantope({self.rank}) needs a square matrix of at least that size, "
                f"got shape {tuple(values.shape)}"
            )
        eigenvalues, vectors = torch.linalg.eigh((values + values.T) / 2)
        # The trace is piecewise linear in the shift: interpolate between two of its kinks.
        kinks = torch.cat([eigenvalues - 1, eigenvalues]).sort().values
        traces = (eigenvalues - kinks[:, None]).clamp(0, 1).sum(dim=1)
        right = (traces >= self.rank).sum(0, keepdim=True).clamp(min=1)  # A 0-d index is read.
        share = (traces[right - 1] - self.rank) / (traces[right - 1] - traces[right])
        shift = kinks[right - 1].lerp(kinks[right], share.nan_to_num().clamp(0, 1))
        return values.copy_((vectors * (eigenvalues - shift).clamp(0, 1)) @ vectors.T)
