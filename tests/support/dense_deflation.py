"""Deflation for the whole network at once, with none of the library's update code."""

import math

import torch

from support.dense_pairwise import ROWS, WIDTH, center, matchings


class Deflation:
    """``start`` is the common first ``U``, of size ``WIDTH × k``."""

    def __init__(self, start, size, matching_count, rounds=1, interval=1, narrow=False):
        self.u = start.expand(size, -1, -1)
        self.s, self.narrow = torch.zeros_like(self.u), narrow
        shortest = 1 if interval >= 8 else math.ceil(9 / interval)
        period = next(n for n in range(shortest, 99) if math.gcd(n, matching_count) == 1)
        early = interval * math.ceil(10 / rounds)
        self.learns = lambda t: t % interval == 0 and (t <= early or t % (interval * period) == 0)

    def __call__(self, h, t):
        matrix = h[:, : ROWS * WIDTH].view(-1, ROWS, WIDTH)
        c = matrix @ self.u
        if self.learns(t):
            product = matrix.mT @ c
            self.s = self.s + product / product.square().sum((1, 2), keepdim=True).sqrt()
        return torch.cat([(matrix - 0.85 * c @ self.u.mT).flatten(1), h[:, ROWS * WIDTH :]], dim=1)

    def meet(self, partners, t):
        if self.learns(t):
            sent = self.s.bfloat16().double() if self.narrow else self.s
            self.s = self.s - (sent - sent[partners]) / 2

    def end(self, t):
        if self.learns(t):
            self.s = 0.8 * self.s
            q, r = torch.linalg.qr(self.s)
            self.u = q * r.diagonal(dim1=1, dim2=2).sign()[:, None]


def overlapped(x, gradients, graph, start, steps, *, lr, momentum, dual, heavy_ball):
    """``SPPDM``'s look-ahead points; or, with a ``heavy_ball``, ``CompressedPD``'s iterates."""
    size, partners = len(x), matchings(graph, len(x))
    laplacian = torch.zeros(size, size, dtype=torch.float64)
    for i, j in graph.edges:
        laplacian[i, j] = laplacian[j, i] = -1 / (2 * max(graph.degree[i], graph.degree[j]))
    laplacian -= laplacian.sum(1).diag()
    deflate, inertia = Deflation(start, size, len(partners)), 0 if heavy_ball else momentum
    s, mu, ball = x, torch.zeros_like(x), torch.zeros_like(x)
    for t in range(1, steps + 1):
        mu = mu + dual * (1 - inertia) / lr * laplacian @ x
        if heavy_ball:
            ball = momentum * ball + deflate(center(gradients(s), 0.5), t)
        force = ball + mu if heavy_ball else deflate(center(gradients(s), 0.5) + mu, t)
        x, before = s - lr * force - laplacian @ x, x
        s = x + inertia * (x - before)
        deflate.meet(partners[t % len(partners)], t)
        deflate.end(t)
        yield s
