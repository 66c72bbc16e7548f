"""ResNet-18 on CIFAR-10 over a ring of 10 with top 10 % (compressed, 5.2). It needs a GPU."""

import argparse

from torch_pdopt.recipes._experiments.harness import Result, train

from torch_pdopt.recipes import cifar


def run(args: argparse.Namespace) -> Result:
    size = (
        "--simulate 10"
        if args.paper_size
        else "--simulate 2 --steps 2 --eval-every 1 --batch-size 4"
    )
    result = Result()
    for name, flags in [
        ("compressed primal-dual", ""),
        ("CHOCO-SGD", "--optimizer dsgd --momentum 0"),
    ]:
        line = f"--preset compressed-paper {size} {flags}"
        result.add("top 10 %", name, train(cifar.main, args, f"resnet18-{name.split()[0]}", line))
    return result
