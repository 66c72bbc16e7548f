"""The rule with a ``delay``, for the whole network, with none of the library's update code.

The model has ``interval`` vectors of 256 values. Each is one chunk, and has a phase of its own.
"""

import math

import torch

from support.dense_pairwise import Moments, matchings

ROW = 256


def iterates(
    x, gradients, rates, graph, *, adam, interval, delay, compress, gamma, period=9, dual=0.05
):
    """``graph`` may be ``"all"``; then the last rank owns each chunk. The momentum is 0.9.

    ``gamma`` gives a round's weight from the gain and the number of matchings.
    """
    size, with_all = len(x), graph == "all"
    partners = [None] if with_all else matchings(graph, size)
    count = len(partners)
    beta = (0.15 if adam and with_all else min(1 / 2, 1 / count, 4 / count**2)) / interval
    gamma = gamma(beta, count)
    period = next(n for n in range(period, 99) if math.gcd(n, count) == 1)
    columns = [slice(at, at + ROW) for at in range(0, x.shape[1], ROW)]
    moments = Moments(size, pieces=[(each, each) for each in columns])
    narrow = (lambda t: t.bfloat16().double()) if compress else (lambda t: t)
    x, (b, v, mu, e) = x.clone(), (torch.zeros_like(x) for _ in range(4))
    first, references, in_flight, peak = x[-1:].clone(), {}, {}, 0.0
    for t, lr in enumerate(rates, start=1):
        peak, h, second = max(peak, lr), gradients(x) + mu, 1 - 0.999**t
        if adam:
            b, v = moments(b, v, h, t)
            metric = (v / second).sqrt() + 1e-8
            x = x - lr * b / (1 - 0.9**t) / metric
        else:
            b, metric = 0.9 * b + h, torch.ones_like(x)
            x = x - lr * b

        if t - delay in in_flight:
            c, p, excess, to_mu, sent_v, mean_v = in_flight.pop(t - delay)
            p, excess = gamma * p, gamma * excess
            to_b = beta / max(lr, peak / 10) if peak else 0
            x[:, c] -= p
            b[:, c] += to_b * metric[:, c] * p * (1 - 0.9**t if adam else 1)
            if adam and sent_v is not None:
                v[:, c] = (v[:, c] + 0.999**delay * (mean_v - sent_v)).clamp(min=0)
                mu[:, c] += to_mu * ((mean_v / second).sqrt() + 1e-8) * (p - excess)
            elif not adam:
                mu[:, c] += to_mu * (1 - 0.9) * (p - excess)

        # The last layer comes first.
        k, position = divmod(t - 1, interval)
        k, c, j = k + 1, columns[-1 - position], partners[k % count]
        key, excess = (k % count, position), torch.zeros(size, ROW, dtype=x.dtype)
        if with_all:
            r = references.get(key, first[:, c])
            q = compress(x[:, c] - r) if compress else x[:, c] - r
            m = q.mean(0, keepdim=True)
            a = compress(m + e[:1, c]) if compress else m
            p, references[key], excess[-1:] = q - a, r + a, size * (m - a)
            e[:1, c] += m - a
        else:
            r = references.get(key, 0)
            q = compress(x[:, c] - r) if compress and key in references else x[:, c] - r
            p, references[key] = (q - q[j]) / 2, r + (q + q[j]) / 2
        sent_v = mean_v = None
        weight = 1 if k <= 10 or not adam else period
        if k <= 10 or (k + position) % period == 0:
            sent_v = narrow(v[:, c].clone())
            mean_v = narrow(sent_v.mean(0)) if with_all else (sent_v + sent_v[j]) / 2
        in_flight[t] = c, p, excess, weight * dual * beta / peak if peak else 0, sent_v, mean_v
        yield x.clone()
