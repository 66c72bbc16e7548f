"""ZONE-M lowers the error count of a classifier with integer weights, which has no gradient.

torchrun --nproc-per-node 4 -m torch_pdopt.recipes.black_box
"""

import argparse
from collections.abc import Sequence

import torch
from torch import Tensor
from torch_pdopt.recipes._command import positive, positive_number

import torch_pdopt as pdopt
from torch_pdopt.recipes import _example

STEPS = 200
LARGEST = 7


def error_rate(weights: Tensor, images: Tensor, labels: Tensor) -> float:
    """Of a device with four-bit weights. Neither rounding nor counting has a slope."""
    scores = images @ weights.round().clamp(-LARGEST, LARGEST)
    return float((scores.argmax(1) != labels).float().mean())


def train(args: argparse.Namespace) -> None:
    data = _example.digits()
    torch.manual_seed(args.seed)
    weights = torch.randn(64, 10, requires_grad=True)
    box = pdopt.prox.Box(-LARGEST, LARGEST)
    optimizer = pdopt.ZONEM(
        [weights], args.lr, args.mu, args.samples, seed=args.seed, dual=0.1, prox=box, overlap=False
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    accuracies = {}
    for step in range(STEPS + 1):
        if step > 0:
            optimizer.step(lambda: error_rate(weights, data.images, data.labels))
            schedule.step()
        if step % 10 == 0:
            with optimizer.averaged():
                accuracies[step] = 100 - 100 * error_rate(
                    weights, data.test_images, data.test_labels
                )
    optimizer.close()
    if pdopt.agents.rank() == 0:
        print(f"test accuracy: {accuracies[0]:.1f} % at first, {accuracies[STEPS]:.1f} % at last")
        if args.plot:
            _example.draw(args.plot, [*accuracies], {"accuracy, %": [*accuracies.values()]})


def main(argv: Sequence[str] | None = None) -> None:
    parser = _example.parser("black_box", __doc__)
    add = parser.add_argument
    add("--mu", type=positive_number, default=0.5, help="the length of a finite difference")
    add("--samples", type=positive, default=32, help="directions per step")
    add("--lr", type=positive_number, default=10.0, help="the first learning rate")
    _example.launch(train, parser.parse_args(argv))


if __name__ == "__main__":
    main()
