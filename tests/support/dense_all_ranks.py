"""``topology="all"`` for the whole network at once, with none of the library's update code."""

import torch

from support.dense_pairwise import Moments, center


def iterates(x, gradients, rates, *, adam, dual, interval=1, compress=None, deflation=None):
    """One row holds the whole model, so the last rank owns it. The momentum is 0.9."""
    size, beta = len(x), (0.15 if adam else 0.5) / interval
    b, v, mu = (torch.zeros_like(x) for _ in range(3))
    r, e, peak, moments = None, 0, 0.0, Moments(size)
    narrow = (lambda t: t.bfloat16().double()) if compress else (lambda t: t)
    for t, lr in enumerate(rates, start=1):
        peak, before = max(peak, lr), x
        h = center(gradients(x), 0.95) + mu
        h = deflation(h, t) if deflation else h
        if adam:
            b, v = moments(b, v, h, t)
            metric = (v / (1 - 0.999**t)).sqrt() + 1e-8
            x = x - lr * b / (1 - 0.9**t) / metric
        else:
            b, metric = 0.9 * b + h, 1
            x = x - lr * b
        if t % interval == 0:
            k, r = t // interval, before[-1:] if r is None else r
            q = compress(x - r) if compress else x - r
            m = q.mean(0, keepdim=True)
            a = compress(m + e) if compress else m
            p, r, e = q - a, r + a, e + m - a
            to_b, s = (beta / max(lr, peak / 10), dual * beta / peak) if peak else (0, 0)
            x, b = x - p, b + to_b * metric * p * (1 - 0.9**t if adam else 1)
            if not adam:
                s = s * (1 - 0.9)
            elif k <= 10 or k % 9 == 0:
                v = narrow(narrow(v).mean(0)).expand_as(x)
                s = (1 if k <= 10 else 9) * s * ((v[0] / (1 - 0.999**t)).sqrt() + 1e-8)
            else:
                s = 0
            mu = mu + s * p
            mu[-1] -= s * size * (m - a)[0]
        if deflation and deflation.learns(t):
            deflation.s = narrow(narrow(deflation.s).mean(0)).expand_as(deflation.s)
            deflation.end(t)
        yield x
