"""Ranks with different digits prune one network together, and then build the smaller one.

torchrun --nproc-per-node 4 -m torch_pdopt.recipes.prune
"""

import argparse
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch_pdopt.recipes._command import non_negative_number

import torch_pdopt as pdopt
from torch_pdopt.recipes import _example

HIDDEN = 64
STEPS = 500
BATCH = 32


def fit(data: _example.Digits, penalty: float, seed: int) -> dict[int, tuple[int, float, float]]:
    """At some steps: the smaller network's width, its accuracy, and how far its outputs are off."""
    torch.manual_seed(seed)
    hidden = nn.Linear(64, HIDDEN)
    output = nn.Linear(HIDDEN, 10)
    model = nn.Sequential(hidden, nn.ReLU(), output)
    groups = [
        # Each row of this weight is one unit's inputs, and goes to zero as a whole.
        {"params": [hidden.weight], "prox": pdopt.prox.GroupLasso(penalty, dim=0)},
        # Without decay, the next layer could grow to make up for ever smaller rows.
        {"params": [hidden.bias, *output.parameters()], "weight_decay": penalty},
    ]
    optimizer = pdopt.SPPDM(groups, lr=0.1, overlap=False)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    history = {}
    for step in range(1, STEPS + 1):
        batch = torch.randint(len(data.labels), (BATCH,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(data.images[batch]), data.labels[batch]).backward()
        optimizer.step()
        schedule.step()
        if step % 25 == 0:
            with optimizer.averaged(), torch.no_grad():  # It has the zeros that the ranks agree on.
                smaller = without_idle_units(hidden, output)
                outputs = smaller(data.test_images)
                difference = float((outputs - model(data.test_images)).abs().max())
            history[step] = (
                len(smaller.get_parameter("0.bias")),
                accuracy(outputs, data.test_labels),
                difference,
            )
    optimizer.close()
    return history


def without_idle_units(hidden: nn.Linear, output: nn.Linear) -> nn.Sequential:
    """A unit without inputs gives a constant, which moves into the next layer's bias."""
    kept = hidden.weight.any(dim=1)
    first = nn.Linear(hidden.in_features, int(kept.sum()))
    first.load_state_dict({"weight": hidden.weight[kept], "bias": hidden.bias[kept]})
    constant = output.weight[:, ~kept] @ hidden.bias[~kept].relu()
    last = nn.Linear(first.out_features, output.out_features)
    last.load_state_dict({"weight": output.weight[:, kept], "bias": output.bias + constant})
    return nn.Sequential(first, nn.ReLU(), last)


def accuracy(outputs: Tensor, labels: Tensor) -> float:
    return 100 * float((outputs.argmax(1) == labels).float().mean())


def train(args: argparse.Namespace) -> None:
    data = _example.digits()
    dense = fit(data, 0.0, args.seed)
    pruned = fit(data, args.penalty, args.seed)
    if pdopt.agents.rank() > 0:
        return
    widths, accuracies, differences = zip(*pruned.values(), strict=True)
    print(f"dense: {HIDDEN} hidden units, test accuracy {dense[STEPS][1]:.1f} %")
    print(f"pruned: {widths[-1]} hidden units, test accuracy {accuracies[-1]:.1f} %")
    print(f"the smaller network's outputs differ from the sparse one's by {differences[-1]:.1e}")
    if args.plot:
        _example.draw(args.plot, [*pruned], {"hidden units": widths, "accuracy, %": accuracies})


def main(argv: Sequence[str] | None = None) -> None:
    parser = _example.parser("prune", __doc__)
    parser.add_argument("--penalty", type=non_negative_number, default=0.01, help="on each unit")
    _example.launch(train, parser.parse_args(argv))


if __name__ == "__main__":
    main()
