"""Every optimizer that takes ``prox`` minimises the loss plus that term."""

import inspect
from functools import cache, partial

import pytest
import torch
from sklearn.linear_model import Lasso
from support.table import TABLE, WITH_OWN_MODELS

import torch_pdopt as pdopt
from torch_pdopt import prox
from torch_pdopt.estimators import Coordinate

RANKS, PENALTY = 3, 0.3
_generator = torch.Generator().manual_seed(0)
_SCALES = torch.tensor([0.7, 1, 1.5, 0.7, 1, 1.5], dtype=torch.float64)
FEATURES = torch.randn(RANKS, 40, 6, generator=_generator, dtype=torch.float64) * _SCALES
_TRUTHS = torch.tensor([2, -1.5, 1, 0.1, 0, 0]) + 0.2 * torch.randn(RANKS, 6, generator=_generator)
TARGETS = (FEATURES * _TRUTHS[:, None]).sum(-1)
CURVATURES, SLOPES = FEATURES.mT @ FEATURES / 40, (FEATURES.mT @ TARGETS[..., None] / 40)[..., 0]

_EXACT = {"estimator": Coordinate(1e-4, central=True)}
_ADAM = {"lr": 0.02, "betas": (0.9, 0.9), "weight_decay": 0, "decoupled_prox": False}
SETTINGS = {  # For each class in the table: quick settings, and the steps that they need.
    pdopt.PairwiseSGD: ({"lr": 0.08, "dual": 0.5}, 260),
    pdopt.PairwiseAdamW: ({**_ADAM, "dual": 0.5}, 460),
    pdopt.PDAdam: (_ADAM, 460),
    pdopt.SPPDM: ({"lr": 0.1}, 260),
    pdopt.SPPDM.from_paper: ({"alpha": 1, "beta": 1, "gamma": 3, "c": 1, "kappa": 0}, 200),
    pdopt.ProxGPDA: ({"lr": 0.15}, 130),
    pdopt.CompressedPD: ({"lr": 0.1, "compressor": pdopt.compress.Quantize(4)}, 230),
    pdopt.PProxPDA: ({"lr": 0.15, "leak": 1e-9}, 130),
    pdopt.baselines.DSGD: ({"lr": 0.1}, 200),
    pdopt.baselines.D2: ({"lr": 0.1}, 200),
    pdopt.baselines.GradientTracking: ({"lr": 0.06}, 330),
    pdopt.ProxPDA: ({"beta": 0.5}, 70),
    pdopt.ZONEM: ({"lr": 0.15, **_EXACT}, 130),
    pdopt.NESTTG: ({"lr": 0.08}, 260),
    pdopt.NESTTE: ({"lr": 0.6}, 170),
    pdopt.ZONES: ({"lr": 0.025, **_EXACT}, 260),
}
# ScalarZONE's random directions never settle under a constant rate.
METHODS = dict.fromkeys(TABLE[name].factory for name in WITH_OWN_MODELS)
VARIANTS = [
    (method, {"momentum": momentum} if momentum is not None else {})
    for method in METHODS
    for momentum in ((0, 0.7) if "momentum" in inspect.signature(method).parameters else [None])
]
VARIANTS += [(method, {"overlap": False}) for method in (pdopt.SPPDM, pdopt.ProxGPDA)]


@cache
def solution():
    lasso = Lasso(PENALTY, fit_intercept=False, tol=1e-14)
    return torch.tensor(lasso.fit(FEATURES.flatten(0, 1), TARGETS.flatten()).coef_)


def solve(method, variant, rank):
    settings, steps = SETTINGS[method]
    has_equal_data = method is pdopt.baselines.DSGD  # It is biased on any other.
    curvature = CURVATURES.mean(0) if has_equal_data else CURVATURES[rank]
    slope = SLOPES.mean(0) if has_equal_data else SLOPES[rank]
    weight = PENALTY * (RANKS if method is pdopt.ZONES else 1)  # Its objective is a sum.
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    optimizer = method([x], **{**settings, **variant}, prox=prox.L1(weight))

    def closure():
        point = x.detach()
        x.grad = curvature @ point - slope
        return point @ (x.grad - slope) / 2

    for _ in range(steps):
        optimizer.step(closure)
    with optimizer.averaged():
        return x.detach().clone()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("method", "variant"), VARIANTS, ids=lambda each: getattr(each, "__qualname__", str(each))
)
def test_it_ends_at_the_lassos_solution_with_the_same_zeros(method, variant):
    assert 0 < solution().count_nonzero() < 6
    found = pdopt.simulate(partial(solve, method, variant), RANKS)[0]
    torch.testing.assert_close(found, solution(), atol=1e-3, rtol=0)
    assert torch.equal(found == 0, solution() == 0)


each_adam = pytest.mark.parametrize("method", [pdopt.PairwiseAdamW, pdopt.PDAdam])


def weights_after(method, **options):
    x = torch.ones(2, 3, requires_grad=True)
    optimizer = method([x], **options)
    x.grad = torch.arange(6.0).view(2, 3)
    optimizer.step()
    return x.detach()


@each_adam
def test_a_penalty_without_a_choice_is_decoupled_and_warns(method, recwarn):
    weights_after(method, prox=prox.Box(-1, 1))
    decoupled = weights_after(method, prox=prox.L1(1), decoupled_prox=True)
    assert not torch.equal(decoupled, weights_after(method, prox=prox.L1(1), decoupled_prox=False))
    assert not recwarn
    with pytest.warns(UserWarning, match="decoupled_prox=False for the true metric"):
        assert torch.equal(decoupled, weights_after(method, prox=prox.L1(1)))


class OnlyFloats(prox.Prox):
    scope = "element"

    def apply_(self, values, step_size):
        return values.copy_(torch.nn.functional.softshrink(values, step_size))


@each_adam
@pytest.mark.parametrize("operator", [prox.GroupLasso(1), prox.L2Ball(1), OnlyFloats(), torch.mul])
def test_an_operator_without_a_form_in_adams_metric_is_refused(method, operator):
    with pytest.raises(ValueError, match=r"cannot take .* in Adam's metric"):
        weights_after(method, prox=operator, decoupled_prox=False)
