"""Time a training step against DDP and others, on loopback and on limited links.

sudo python benchmarks/network.py --data DIR       # every link, in network namespaces
sudo python benchmarks/network.py --table delay    # a table of the manual
sudo python benchmarks/network.py --model transformer --one-per-core --links 150mbit
torchrun --nproc-per-node 4 benchmarks/network.py  # the network that the job has
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import time
from itertools import chain
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from harness import meters, namespaces, records, timing_rows
from harness.contenders import (
    CONTENDERS,
    DEEP,
    RACERS,
    RIVALS,
    TABLE_ROWS,
    USUAL,
    Trainer,
    recipe_arguments,
)
from torch import nn
from torch_pdopt.recipes._training import feed, resnets
from torch_pdopt.recipes._training.gpt import Transformer

import torch_pdopt as pdopt

LINKS = {
    "loopback": (None, 0),
    "1gbit": ("1gbit", 0),
    "100mbit": ("100mbit", 0),
    "20ms": (None, 20),
    "100ms": (None, 100),
    "25mbit": ("25mbit", 0),
}
RACE_STEPS = 600
CONTEXT = 64
Results = dict[str, dict[str, Any]]


def perceptron(device: torch.device, *widths: int) -> nn.Module:
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for inputs, outputs in zip((784, *widths), (*widths, 10), strict=True):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1]).to(device)


def build_model(args: argparse.Namespace, device: torch.device, contender: str) -> nn.Module:
    if args.model == "perceptron":
        return perceptron(device, *args.hidden)
    torch.manual_seed(0)
    if args.model in TABLE_ROWS:
        recipe = recipe_arguments(args.model, contender)
        model = resnets.MODELS[recipe.model](10, resnets.NORMS[recipe.norm])
        layout = feed.memory_format(recipe, device)
        return model.to(device, memory_format=layout)  # type: ignore[call-overload]
    return Transformer(width=256, layers=8, context=CONTEXT).to(device)


def batch_shape(model: str) -> tuple[int, ...]:
    """A model of images gets the batches that it has in its table of accuracy."""
    if model not in TABLE_ROWS:
        return 128, 784
    recipe = recipe_arguments(model, "DDP")
    return recipe.batch_size, 3, recipe.image_size, recipe.image_size


def warm_up_steps(args: argparse.Namespace, contender: str) -> int:
    """Enough to reach every edge, whose first round sends whole values."""
    if args.model in TABLE_ROWS:
        return 24  # This also outlasts the steps in which deflation learns most often.
    return 4 * args.ranks if "interval" in contender else 4


def timed(
    trainer: Trainer, batches: list[tuple[torch.Tensor, torch.Tensor]]
) -> tuple[float, float]:
    """Seconds until the slowest rank is done, and the bytes that this rank's interface sent."""
    pdopt.agents.gather(None)
    for batch in batches[: trainer.lead_in]:
        trainer.step(*batch)
    started = time.perf_counter()
    sent = meters.bytes_transmitted()
    for batch in batches:
        trainer.step(*batch)
    trainer.drain()
    if batches[0][0].is_cuda:
        torch.cuda.synchronize()
    # Read the clock first: on a link with latency, the gather takes as long as several steps.
    seconds = max(pdopt.agents.gather(time.perf_counter() - started))
    return seconds, meters.bytes_transmitted() - sent


def time_steps(args: argparse.Namespace, device: torch.device) -> Results:
    generator = torch.Generator().manual_seed(dist.get_rank())

    # Fresh batches: a model that memorises one has vanishing, and so unusually slow, gradients.
    def batches(count: int) -> list[tuple[torch.Tensor, torch.Tensor]]:
        if args.model != "transformer":
            shape = batch_shape(args.model)
            inputs = torch.randn(count, *shape, generator=generator).to(device)
            targets = torch.randint(10, (count, shape[0]), generator=generator).to(device)
        else:
            inputs, targets = torch.randint(256, (2, count, 8, CONTEXT), generator=generator).to(
                device
            )
        return list(zip(inputs, targets, strict=True))

    trainers: dict[str, Trainer] = {}
    results: Results = {}
    usual = DEEP if args.model == "transformer" else RIVALS if args.link == "20ms" else USUAL
    available = TABLE_ROWS.get(args.model, CONTENDERS)
    timed(CONTENDERS["no communication"](build_model(args, device, "DDP")), batches(2))
    for name in args.only or usual:
        if name not in available:
            if args.only and dist.get_rank() == 0:
                print(f"skipping {name!r}: --model {args.model} has no such row", file=sys.stderr)
            continue
        peak = meters.PeakMemory(device)
        trainers[name] = available[name](build_model(args, device, name))
        timed(trainers[name], batches(warm_up_steps(args, name)))
        results[name] = {"peak_mb": peak.read() / 1e6, "ms": [], "interface_mb": []}
    for _ in range(args.repeats):
        for name, trainer in trainers.items():
            stats = getattr(trainer.optimizer, "stats", None)
            counted, waited = (stats.bytes_sent, stats.wait_seconds) if stats else (0, 0)
            seconds, sent = timed(trainer, batches(args.steps))
            steps = args.steps + trainer.lead_in  # The optimizer's own counts include those.
            results[name]["ms"].append(1e3 * seconds / args.steps)
            results[name]["interface_mb"].append(sent / args.steps / 1e6)
            if stats:
                waiting = 1e3 * (stats.wait_seconds - waited) / steps
                mean = statistics.mean(pdopt.agents.gather(waiting, data_only=True))
                results[name].setdefault("waiting_ms", []).append(mean)
                results[name]["counted_mb"] = (stats.bytes_sent - counted) / steps / 1e6
    return results


def race_to_97(args: argparse.Namespace, device: torch.device) -> Results:
    """Training time until every rank's own model reaches 97 % on label-skewed MNIST."""
    from torchvision.datasets import MNIST

    (images, labels), (test_images, test_labels) = (
        (((data.data.flatten(1) / 255 - 0.1307) / 0.3081).to(device), data.targets.to(device))
        for data in (MNIST(args.data, train=train) for train in (True, False))
    )
    shares = pdopt.data.partition(labels, dist.get_world_size(), "shards")
    sampler = pdopt.data.ShareSampler(shares, dist.get_rank(), 80)
    results = {}
    for name in (name for name in RACERS if name in (args.only or CONTENDERS)):
        model = perceptron(device, 500)
        trainer = CONTENDERS[name](model)
        steps = 0
        seconds = 0.0
        worst = 0.0
        curve = []
        while worst < 0.97 and seconds < args.patience and steps < RACE_STEPS:
            rows = map(sampler.batch, range(steps, steps + 25))
            steps += 25
            elapsed, _ = timed(trainer, [(images[row], labels[row]) for row in rows])
            with torch.no_grad():
                accuracy = float((model(test_images).argmax(1) == test_labels).float().mean())
            worst = min(pdopt.agents.gather(accuracy))
            seconds = seconds + elapsed
            curve.append((seconds, worst))
        results[name] = {
            "seconds": seconds,
            "steps": steps,
            "worst_accuracy": worst,
            "curve": curve,
        }
    return results


def work(args: argparse.Namespace) -> None:
    rank = pdopt.agents.rank()
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    results = {"steps": time_steps(args, device), "race": {}}
    if args.data and args.link in ("cluster", "100mbit"):
        results["race"] = race_to_97(args, device)
    if rank == 0:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / f"network-{args.link}.json").write_text(json.dumps(results, indent=1))
        print_tables(args.link, results)
        if args.table:
            medians = {
                name: {
                    "ms": round(statistics.median(row["ms"]), 1),
                    "mb": round(statistics.median(row["interface_mb"]), 4),
                }
                for name, row in results["steps"].items()
            }
            records.append(timing_rows.command(args.table, args.link), 0, medians)


def print_tables(link: str, results: dict[str, Results]) -> None:
    columns = "ms per step (range) | MB per step: interface, counted | peak MB | ms waiting"
    print(f"\n| {link} | {columns} |")
    print("|---|---|---|---|---|")
    for name, row in results["steps"].items():
        spread = f"{statistics.median(row['ms']):.0f} ({min(row['ms']):.0f}-{max(row['ms']):.0f})"
        counted = f", {row['counted_mb']:.3f}" if "counted_mb" in row else ""
        traffic = f"{statistics.median(row['interface_mb']):.3f}{counted}"
        waiting = f"{statistics.median(row['waiting_ms']):.0f}" if "waiting_ms" in row else ""
        print(f"| {name} | {spread} | {traffic} | {row['peak_mb']:.0f} | {waiting} |")
    for name, row in results["race"].items():
        print(
            f"{name}: {row['worst_accuracy']:.2%} in {row['seconds']:.1f} s, {row['steps']} steps"
        )


def launch(args: argparse.Namespace, link: str) -> None:
    shared = link == "loopback"
    with namespaces.hosts(1 if shared else args.ranks, *LINKS.get(link, (link, 0))) as hosts:
        environment = {
            **os.environ,
            "OMP_NUM_THREADS": "1",
            "WORLD_SIZE": str(args.ranks),
            "LOCAL_WORLD_SIZE": str(args.ranks if shared else 1),
            "MASTER_ADDR": "127.0.0.1" if shared else namespaces.address(0),
            "MASTER_PORT": "29500",
            "GLOO_SOCKET_IFNAME": "lo" if shared else "eth0",
            "CUDA_VISIBLE_DEVICES": "",
            "LOGURU_LEVEL": "WARNING",
            "TORCH_CPP_LOG_LEVEL": "ERROR",
        }
        command = [sys.executable, __file__, *sys.argv[1:], "--link", link]
        workers = [
            subprocess.Popen(
                [*hosts[rank % len(hosts)], *command], env={**environment, "RANK": str(rank)}
            )
            for rank in range(args.ranks)
        ]
        try:
            if any(worker.wait() for worker in workers):
                sys.exit(f"error: a rank failed on {link}")
        finally:
            for worker in workers:
                worker.kill()


LINKS_HELP = "loopback, 20ms, 100ms, or a rate such as 150mbit; default: loopback 1gbit 100mbit"


def link_name(text: str) -> str:
    if text not in LINKS and not re.fullmatch(r"\d+[kmg]bit", text):
        raise argparse.ArgumentTypeError(f"{text!r} is none of {LINKS_HELP}")
    return text


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--links", nargs="+", type=link_name, default=list(LINKS)[:3], help=LINKS_HELP)
    add(
        "--model",
        choices=["perceptron", "transformer", *TABLE_ROWS],
        default="perceptron",
        help="default: perceptron",
    )
    add("--one-per-core", action="store_true", help="as many ranks as there are cores")
    names = dict.fromkeys(chain(CONTENDERS, *TABLE_ROWS.values()))
    add("--only", nargs="+", choices=names, metavar="NAME", help="time only these contenders")
    add("--ranks", type=int, default=4, help="default: 4")
    add("--hidden", type=int, nargs="+", default=[1024, 1024], help="default: 1024 1024")
    add("--steps", type=int, default=8, help="in each timed block; default: 8")
    add("--repeats", type=int, default=5, help="interleaved blocks per contender; default: 5")
    add("--data", type=Path, help="a directory with MNIST, to add the race to 97 %%")
    add("--patience", type=float, default=240, help="seconds allowed in the race; default: 240")
    add("--output", type=Path, default="results", help="default: results")
    add("--link", default="cluster", help=argparse.SUPPRESS)
    add("--table", choices=timing_rows.TIMINGS, help="a table of the manual; adds to records.jsonl")
    if name := parser.parse_args().table:
        timing = timing_rows.TIMINGS[name]
        preset = {"links": [*timing.links.values()], "only": [*timing.rows.values()]}
        parser.set_defaults(**vars(parser.parse_args(timing.flags.split())) | preset)
    args = parser.parse_args()
    if args.one_per_core:
        args.ranks = len(os.sched_getaffinity(0))
    if "RANK" in os.environ:
        work(args)
        return
    try:
        for link in args.links:
            launch(args, link)
    except OSError as error:
        sys.exit(f"error: {error}. Limited links need root and iproute2; otherwise use torchrun")
    from harness import plots  # only here, so that the ranks need no matplotlib

    plots.step_times(args.output, args.links)
    if args.table:
        print(timing_rows.timing_markdown(args.table, records.read()))
    if args.data and "100mbit" in args.links:
        plots.race(args.output)


if __name__ == "__main__":
    main()
