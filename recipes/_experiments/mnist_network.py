"""A perceptron on MNIST over a ring of 10, IID and in label shards (SPPDM, section IV-B).

Our own choices at ``--paper-size``: each method takes 750 steps with batches of 128. SPPDM has
``lr=0.03``, and the others have ``lr=0.1`` and no momentum.
"""

import argparse

from torch_pdopt.recipes._experiments.harness import Result, train

from torch_pdopt.recipes import mnist

SHARED = "--batch-size 128 --schedule constant --eval-samples 2000"
METHODS = {
    "SPPDM": "--optimizer sppdm --lr 0.03",
    "D-PSGD": "--optimizer dsgd --lr 0.1 --momentum 0",
    "D²": "--optimizer d2 --lr 0.1 --momentum 0",
}


def run(args: argparse.Namespace) -> Result:
    size = (
        "--simulate 10 --steps 750 --eval-every 75"
        if args.paper_size
        else "--simulate 4 --steps 20 --eval-every 10"
    )
    result = Result()
    for partition in ("iid", "shards"):
        for name, flags in METHODS.items():
            line = f"{size} {flags} --partition {partition} {SHARED}"
            result.add(
                partition,
                name,
                train(mnist.main, args, f"mnist-{partition}-{flags.split()[1]}", line),
            )
    return result
