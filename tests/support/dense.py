"""The papers' iterations, stated with whole-network matrices and none of the library's code.

Each generator yields the ``(agents, size)`` iterates after every step.
"""

import itertools
import math

import networkx as nx
import torch

from support.problem import (
    AGENTS,
    GRAPH,
    SIZE,
    STARTS,
    directions,
    gradient,
    gradients,
    hessian,
    loss,
)

A = torch.tensor(nx.incidence_matrix(GRAPH, range(AGENTS), oriented=True).T.toarray())
B = A.abs()
EYE = torch.eye(AGENTS, dtype=torch.float64)
DEGREES = (A.T @ A).diag()
WEIGHTED = A.T @ (1 / (2 * (B * DEGREES).amax(dim=1))).diag() @ A
EDGE_ZEROS = torch.zeros(len(A), SIZE, dtype=torch.float64)


def at(value, step):
    return value(step) if callable(value) else value


def soft(v, threshold):
    return v.sign() * (v.abs() - threshold).clamp(min=0)


def no_prox(agent, v, step_size):
    return v


def l1(weight):
    return lambda agent, v, step_size: soft(v, weight * step_size)


def ball(v, radius):
    return v * min(1, radius / max(float(v.norm()), 1e-300))


def argmin(curvature, linear, prox):
    """The minimiser of ``½⟨u, curvature·u⟩ + ⟨linear, u⟩ + r(u)``, which must be separable."""
    assert torch.allclose(curvature, curvature.diag().diag(), atol=1e-14)
    smooth = torch.linalg.solve(curvature, -linear)
    return torch.stack([prox(i, v, 1 / curvature[i, i]) for i, v in enumerate(smooth)])


def newton(agent, curvature, linear):
    """The minimiser of ``f(u) + curvature/2·|u|² + ⟨linear, u⟩``."""
    u = -linear / curvature
    for _ in range(30):
        slope = gradient(agent, u) + curvature * u + linear
        u = u - torch.linalg.solve(hessian(agent, u) + curvature * torch.eye(SIZE).double(), slope)
    return u


def nesterov(step):
    thetas = [1.0]
    for _ in range(step):
        thetas.append((1 + math.sqrt(1 + 4 * thetas[-1] ** 2)) / 2)
    return (thetas[-2] - 1) / thetas[-1]


def estimate(agent, x, step, mu=1e-2):
    slopes = [
        (loss(agent, x + mu * phi) - loss(agent, x)) / mu * phi for phi in directions(agent, step)
    ]
    return torch.stack(slopes).mean(dim=0)


def estimates(points, step):
    return torch.stack([estimate(agent, x, step) for agent, x in enumerate(points)])


def sppdm(alpha, beta, gamma, c, kappa, eta, prox=no_prox):
    x = previous = z = STARTS
    multiplier = EDGE_ZEROS
    for step in itertools.count(1):
        s = x + at(eta, step) * (x - previous)
        multiplier = multiplier + alpha * A @ x
        curvature = (gamma + kappa) * EYE + c * A.T @ A + c * B.T @ B
        linear = gradients(s) - gamma * s + A.T @ multiplier - c * B.T @ B @ x - kappa * z
        previous, x = x, argmin(curvature, linear, prox)
        z = z + beta * (x - z)
        yield x


def perturbed(rho, gamma=0, prox=no_prox, zeroth_order=False):
    """PProx-PDA; with ``gamma=0`` Prox-GPDA, and then on estimates ZONE-M."""
    x, multiplier = STARTS, EDGE_ZEROS
    for step in itertools.count(1):
        r, kept = at(rho, step), (1 - at(rho, step) * at(gamma, step)) * multiplier
        g = estimates(x, step) if zeroth_order else gradients(x)
        x = argmin(r * A.T @ A + r * B.T @ B, g + A.T @ kept - r * B.T @ B @ x, prox)
        multiplier = kept + r * A @ x
        yield x


def pg_extra(beta, weight, start):
    """Shi, Ling, Wu and Yin's recursion, from equal starting points."""
    steps = 1 / (2 * beta * DEGREES[:, None])
    mixing = EYE - A.T @ A / DEGREES[:, None]
    previous = start.expand(AGENTS, SIZE)
    half = mixing @ previous - steps * gradients(previous)
    while True:
        yield (x := soft(half, weight * steps))
        change = gradients(x) - gradients(previous)
        half = mixing @ x + half - (EYE + mixing) / 2 @ previous - steps * change
        previous = x


def prox_pda(beta, weight=0.0):
    x, multiplier = STARTS, EDGE_ZEROS
    for step in itertools.count(1):
        b = at(beta, step)
        curvature, linear = b * (A.T @ A + B.T @ B), A.T @ multiplier - b * B.T @ B @ x
        if weight:  # a fixed-point iteration, which contracts since the penalty exceeds L
            for _ in range(100):
                x = argmin(curvature, linear + gradients(x), l1(weight))
        else:
            x = torch.stack([newton(i, curvature[i, i], linear[i]) for i in range(AGENTS)])
        multiplier = multiplier + b * A @ x
        yield x


def partial_consensus(rho, gamma, tolerance):
    """PProx-PDA on the stacked variable ``(x, z)`` and the constraint ``[A, −I](x, z) = 0``."""
    wide = torch.cat([A, -torch.eye(len(A)).double()], dim=1)
    curvature = 3 * rho * torch.cat([DEGREES, torch.ones(len(A))]).diag()
    proximal = curvature - rho * wide.T @ wide
    assert torch.linalg.eigvalsh(proximal).min() > -1e-12
    w, multiplier = torch.cat([STARTS, EDGE_ZEROS]), EDGE_ZEROS
    while True:
        kept = (1 - rho * gamma) * multiplier
        linear = torch.cat([gradients(w[:AGENTS]), EDGE_ZEROS]) + wide.T @ kept - proximal @ w
        w = argmin(curvature, linear, lambda i, v, _: v if i < AGENTS else ball(v, tolerance**0.5))
        multiplier = kept + rho * wide @ w
        yield w[:AGENTS]


def top(count):
    return lambda v: v * (v.abs() >= v.abs().topk(count).values[-1])


def ternary(v):
    return v.abs().max() * v.sign() * (v.abs() > v.abs().max() / 2)


def compressed(c, alpha, beta, p, compress=lambda v: v, prox=no_prox):
    x = replica = z = STARTS
    multiplier = EDGE_ZEROS
    while True:
        x = argmin(EYE / c, gradients(x) + A.T @ multiplier + p * (x - z) - x / c, prox)
        replica = replica + torch.stack([compress(v) for v in x - replica])
        multiplier = multiplier + alpha * A @ replica
        z = z + beta * (x - z)
        yield x


def learning_rate_rule(lr, momentum, dual, mixing=1.0, decay=0.0, smoothing=0.0, prox=no_prox):
    x = previous = z = STARTS
    mu = torch.zeros_like(x)
    while True:
        s = x + momentum * (x - previous)
        mu = mu + dual * mixing * (1 - momentum) / lr * WEIGHTED @ x
        v = s - lr * (gradients(s) + decay * s + mu) - mixing * WEIGHTED @ x - smoothing * (x - z)
        previous, x = x, torch.stack([prox(i, row, lr) for i, row in enumerate(v)])
        z = z + 0.9 * (x - z)
        yield x


def step_first_rule(
    lr, momentum, dual, mixing=1.0, decay=0.0, smoothing=0.0, prox=no_prox, zeroth_order=False
):
    x = previous = z = STARTS
    mu = torch.zeros_like(x)
    for step in itertools.count(1):
        s = x + momentum * (x - previous)
        g = estimates(s, step) if zeroth_order else gradients(s)
        y = s - lr * (g + decay * s + mu) - smoothing * (x - z)
        mu = mu + dual * mixing * (1 - momentum) / lr * WEIGHTED @ y
        v = y - mixing * WEIGHTED @ y
        previous, x = x, torch.stack([prox(i, row, lr) for i, row in enumerate(v)])
        z = z + 0.9 * (x - z)
        yield x


def prox_gpda_with_other_matrices(lr, mixing):
    """The thesis's Prox-GPDA with ``AᵀA = W⁻¹ − I``, ``B = I`` and the penalty ``1/lr``."""
    values, vectors = torch.linalg.eigh((EYE - mixing * WEIGHTED).inverse() - EYE)
    a = (vectors * values.where(values > 1e-12, 0).sqrt()).T
    b, beta = EYE, 1 / lr
    x, multiplier = STARTS, torch.zeros_like(STARTS)
    while True:
        linear = gradients(x) + a.T @ multiplier - beta * b.T @ b @ x
        x = torch.linalg.solve(beta * (a.T @ a + b.T @ b), -linear)
        multiplier = multiplier + beta * a @ x
        yield x


def heavy_ball_rule(lr, momentum, dual, mixing, compress=lambda v: v):
    x = replica = STARTS
    mu = m = torch.zeros_like(x)
    while True:
        m = momentum * m + gradients(x)
        mu = mu + dual * mixing / lr * WEIGHTED @ replica
        x = x - lr * (m + mu) - mixing * WEIGHTED @ replica
        replica = replica + torch.stack([compress(v) for v in x - replica])
        yield x


def pd_adam(lr, decay, beta1=0.9, beta2=0.999, eps=1e-8):
    x = previous = STARTS
    mu = v = torch.zeros_like(x)
    scale, weights = torch.full_like(x, eps), 1 / (2 * (B * DEGREES).amax(dim=1, keepdim=True))
    for step in itertools.count(1):
        s = x + beta1 * (x - previous)
        mu = mu + 0.2 / lr * A.T @ (weights * 2 / (B @ (1 / scale)) * (A @ x))
        h = gradients(s) + mu
        v = beta2 * v + (1 - beta2) * h**2
        root = (v / (1 - beta2**step)).sqrt() + eps
        previous, x = x, s - lr * (1 - beta1) * (h / root + decay * s) - WEIGHTED @ x
        scale = root if step <= 10 or step % 50 == 0 else scale
        yield x


def d2(lr):
    previous, x = STARTS, (EYE - WEIGHTED) @ (STARTS - lr * gradients(STARTS))
    while True:
        yield x
        change = gradients(x) - gradients(previous)
        previous, x = x, (EYE - WEIGHTED) @ (2 * x - previous - lr * change)


def gradient_tracking(lr):
    x, y = STARTS, gradients(STARTS)
    while True:
        previous, x = x, (EYE - WEIGHTED) @ x - lr * y
        y = (EYE - WEIGHTED) @ y + gradients(x) - gradients(previous)
        yield x


def center(x, multipliers, eta, weight, ridge):
    """The centre's subproblem, with ``h = weight·|z|₁``, ``g_0 = ridge/2·|z|²``."""
    return soft((eta[:, None] * x + multipliers).sum(dim=0), weight) / (eta.sum() + ridge)


def nestt_g(eta, alpha, pick, weight=0.0, ridge=0.0, zeroth_order=False):
    """Algorithm 1 of NESTT; on estimates of the sum's terms, ZONE-S."""

    def term(i, z, step):
        return estimate(i, z, step) if zeroth_order else gradient(i, z) / AGENTS

    z = STARTS[0]
    multipliers = -torch.stack([term(i, z, 1) for i in range(AGENTS)])
    for step in itertools.count(1):
        i, x, penalties = pick(step), z.repeat(AGENTS, 1), at(eta, step)
        x[i] = z - (term(i, z, step) + multipliers[i]) / (alpha[i] * penalties[i])
        change = alpha[i] * penalties[i] * (x[i] - z)
        z = center(x, multipliers, penalties, weight, ridge)
        multipliers[i] += change
        yield z.expand(AGENTS, SIZE)


def nestt_e(eta, alpha, pick, weight=0.0, ridge=0.0):
    x = STARTS[0].repeat(AGENTS, 1)
    multipliers = -gradients(x) / AGENTS
    for step in itertools.count(1):
        z, i = center(x, multipliers, eta, weight, ridge), pick(step)
        penalty = alpha * eta[i]
        x[i] = newton(i, AGENTS * penalty, AGENTS * (multipliers[i] - penalty * z))
        multipliers[i] += penalty * (x[i] - z)
        yield z.expand(AGENTS, SIZE)
