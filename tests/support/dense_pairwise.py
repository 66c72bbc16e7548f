"""The pairwise rule for the whole network at once, with none of the library's update code."""

import math

import torch

from torch_pdopt.topology import Topology

ROWS, WIDTH, BIASES = 2, 17, 3
SIZE = ROWS * WIDTH + BIASES


def center(g, share):
    matrix = g[:, : ROWS * WIDTH].view(-1, ROWS, WIDTH)
    centered = matrix - share * matrix.mean(dim=2, keepdim=True)
    return torch.cat([centered.flatten(1), g[:, ROWS * WIDTH :]], dim=1)


def matchings(graph, size):
    """Each matching as a permutation: a rank's partner, or itself where it sits out."""
    topology = Topology(graph, size)
    columns = zip(*(topology.partners(rank) for rank in range(size)), strict=True)
    return [torch.tensor([i if j is None else j for i, j in enumerate(c)]) for c in columns]


def four_bits(v):
    scale = v.abs().amax(dim=1, keepdim=True).clamp(min=1e-300) / 7
    return (v / scale).round() * scale


class Moments:
    """AdamW's two moments, with ``ρ`` measured on each of the ``pieces``.

    A piece is the columns that are sampled, and the columns that use the result.
    """

    def __init__(self, size, beta1=0.9, table=False, pieces=None):
        self.size, self.beta1, self.table = size, beta1, table
        self.pieces = pieces or [(slice(0, ROWS * WIDTH), slice(None))]
        self.c = [[torch.ones(size, 1, dtype=torch.float64)] * 2 for _ in self.pieces]
        self.samples = [[] for _ in self.pieces]

    def rho(self, h):
        rho = torch.zeros_like(h)
        for (sampled, served), c, samples in zip(self.pieces, self.c, self.samples, strict=True):
            rho[:, served], values = torch.maximum(*c).clamp(0, 1), h[:, sampled]
            samples.append(values[:, [k * 2654435761 % values.shape[1] for k in range(1024)]])
            now, *earlier = [*reversed(samples), 0 * samples[0], 0 * samples[0]][:3]
            one, two = (torch.cosine_similarity(now, e, eps=1e-100)[:, None] for e in earlier)
            r = max(0.05, 1 / (len(samples) + 1))
            c[:] = (1 - r) * c[0] - r * one, (1 - r) * c[1] + r * (one - two)
        return rho

    def __call__(self, b, v, h, t):
        size, beta1, beta2 = self.size, self.beta1, 0.999
        if self.table:
            v = beta2 * v + (1 - beta2) * h**2 / size
            root = v.sqrt() + 1e-8 * math.sqrt(1 - beta2**t)
            f = (1 - (1 - beta2) * (1 / size - 1 / size**2) * (h / root) ** 2).rsqrt()
            return beta1 * b + (1 - beta1) * f * h, v
        b, w = beta1 * b + (1 - beta1) * h, 1 / size + self.rho(h) * (1 - 1 / size)
        return b, beta2 * v + (1 - beta2) * (w * h**2 + (1 - w) * (b / (1 - beta1**t)) ** 2)


def iterates(
    x,
    gradients,
    rates,
    graph,
    *,
    adam=False,
    momentum=0.9,
    nesterov=False,
    weight_decay=0.0,
    dual=0.05,
    centering=0.95,
    rounds=1,
    interval=1,
    compress=None,
    prox=None,
    deflation=None,
    table=False,
    pieces=None,
):
    size, partners = len(x), matchings(graph, len(x))
    count, beta2, eps = len(partners), 0.999, 1e-8
    beta = min(1 / 2, 1 / count, (2 if momentum > 0.95 else 4) / count**2) / interval
    period = next(s for s in range(9, 99) if math.gcd(s, count) == 1)
    b, v, mu = (torch.zeros_like(x) for _ in range(3))
    deflate = deflation or (lambda h, t: h)
    references, peak, k, moments = {}, 0.0, 0, Moments(size, momentum, table, pieces)
    for t, lr in enumerate(rates, start=1):
        peak, share = max(peak, lr), 0 if prox else centering
        if adam:
            h = deflate(center(gradients(x), share) + mu, t)
            b, v = moments(b, v, h, t)
            b_hat = b / (1 - momentum**t)
            metric = (v / (1 - beta2**t)).sqrt() + eps
            x = (1 - lr * weight_decay) * x - lr * b_hat / metric
        else:
            h, metric = deflate(center(gradients(x) + weight_decay * x, share) + mu, t), 1
            b = momentum * b + h
            x = x - lr * (h + momentum * b if nesterov else b)
        for _ in range(rounds if t % interval == 0 else 0):
            k += 1
            which = (k - 1) % count
            j = partners[which]
            if deflation:
                deflation.meet(j, t)
            if compress and which in references:
                q = compress(x - references[which])
                p, references[which] = (q - q[j]) / 2, references[which] + (q + q[j]) / 2
            else:
                p, references[which] = (x - x[j]) / 2, (x + x[j]) / 2
            x = x - p
            to_b, to_mu = (beta / max(lr, peak / 10), dual * beta / peak) if peak else (0, 0)
            b = b + to_b * metric * p * (1 - momentum**t if adam else 1)
            if not adam:
                mu = mu + to_mu * (1 - momentum) * p
            elif k <= 10 or k % period == 0:
                sent = v.bfloat16().double() if compress else v
                shared = ((sent + sent[j]) / 2 / (1 - beta2**t)).sqrt() + eps
                v, before = v - (sent - sent[j]) / 2, v
                if table and t > 1:  # Its gradients have zeros, as the first step has shown.
                    b = b * (v / before).nan_to_num(1).clamp(0, 1).sqrt()
                mu = mu + (1 if k <= 10 else period) * to_mu * shared * p
        if deflation:
            deflation.end(t)
        if prox:
            x = prox(x, lr if adam else lr / (1 - momentum))
        yield x
