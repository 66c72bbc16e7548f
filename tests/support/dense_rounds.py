"""``rounds=`` for the whole network at once, with none of the library's update code."""

import torch

from support.dense import soft
from support.dense_pairwise import matchings


def quantize(values, bits):
    """Each rank's row, with a scale for every 256 values."""
    parts = values.split(256, dim=1)
    scales = [part.abs().amax(1, True).clamp(min=1e-300) / (2 ** (bits - 1) - 1) for part in parts]
    return torch.cat([(p / s).round() * s for p, s in zip(parts, scales, strict=True)], dim=1)


def schedule(graph, size, order):
    """The rounds along these matchings, as their partners and ω; and the gap of their product."""
    partners = [matchings(graph, size)[number] for number in order]
    eye = torch.eye(size, dtype=torch.float64)
    candidates = []
    for inner in (1, 1.25):
        omegas = [inner if 0 < k < len(order) - 1 else 1 for k in range(len(order))]
        product = eye
        for partner, omega in zip(partners, omegas, strict=True):
            product = (eye - omega * (eye - eye[partner]) / 2) @ product
        moduli = torch.linalg.eigvals(product).abs().sort().values
        candidates.append((list(zip(partners, omegas, strict=True)), 1 - float(moduli[-2])))
    return max(candidates, key=lambda candidate: round(candidate[1], 6))


def iterates(
    x,
    gradients,
    rounds,
    gap,
    rates,
    *,
    momentum=0.0,
    looks_ahead=True,
    dual=0.5,
    bits=None,
    l1=0.0,
    smoothing=0.0,
    shape=lambda g, mu, step: g + mu,
    after_step=lambda step: None,
):
    """``rates`` has a column for each step, with each rank's learning rate."""
    before, anchor, mu, peak = x, x, torch.zeros_like(x), 0 * rates[0]
    references = {tuple(partner.tolist()): (x + x[partner]) / 2 for partner, _ in rounds}
    for step, lr in enumerate(rates, start=1):
        peak = torch.maximum(peak, lr)
        a = dual * gap * (1 - momentum) / peak
        ahead = x + momentum * (x - before)
        h = shape(gradients(ahead if looks_ahead else x), mu, step)
        u = ahead - lr * h - smoothing * (x - anchor)
        for partner, omega in rounds:
            reference = references[tuple(partner.tolist())]
            q = quantize(u - reference, bits) if bits else u - reference
            p = omega * (q - q[partner]) / 2
            reference += (q + q[partner]) / 2
            u, mu = u - p, mu + torch.minimum(a, a[partner]) * p
        before, x = x, soft(u, lr * l1)
        anchor = anchor + 0.9 * (x - anchor)
        after_step(step)
        yield x
