"""Names the flags that have no effect."""

import argparse
import sys
from collections.abc import Iterable, Iterator

from torch_pdopt.recipes._command import flag
from torch_pdopt.recipes._training import optimizers, settings
from torch_pdopt.recipes._training.regularisers import Regulariser

import torch_pdopt as pdopt


def show(notes: Iterable[str]) -> None:
    if pdopt.agents.rank() == 0:
        for note in notes:
            print(f"note: {note}", file=sys.stderr, flush=True)


def _idle_flags(args: argparse.Namespace) -> dict[str, str]:
    """Each flag that would change nothing, and why."""
    idle = dict.fromkeys(optimizers.ignored(args.optimizer), f"with {args.optimizer}")
    if args.partition != "shards":
        idle["shards"] = "without --partition shards"
    if args.partition != "dirichlet":
        idle["alpha"] = "without --partition dirichlet"
    if args.prox:
        idle["centering"] = idle["deflation"] = "with --prox"
    if args.steps:
        idle["epochs"] = "with --steps"
    if args.simulate:
        idle["timeout"] = "with --simulate, which reports a deadlock at once"
    if not args.checkpoint_dir:
        idle["checkpoint_every"] = idle["checkpoint_minutes"] = "without --checkpoint-dir"
    if pdopt.agents.world_size() == 1:
        between_ranks = (
            "topology",
            "one_peer",
            "overlap",
            "link_failure",
            "compressor",
            "mixing",
            "dual",
            "rounds",
            "interval",
            "delay",
            "moment_interval",
        )
        idle.update(dict.fromkeys(between_ranks, "on one rank; use torchrun or --simulate"))
    return idle


def about_flags(args: argparse.Namespace) -> Iterator[str]:
    for name, reason in _idle_flags(args).items():
        if name in args.given:
            yield f"{flag(name)} has no effect {reason}"
    value = args.compressor and optimizers.ignored_value(args.compressor)
    if value:
        yield f"--compressor {args.compressor} takes no value, so {value} has no effect"
    if (
        args.prox
        and optimizers.is_adam(args.optimizer)
        and Regulariser(args.prox).operator.scope != "element"
    ):
        yield f"--prox {args.prox} has no form in Adam's metric, so it is decoupled from the loss"
    if args.tuned and not settings.is_tuned(args):
        yield f"--tuned has no effect, as {args.optimizer} has not been tuned for this recipe"
    is_pairwise = args.optimizer.startswith("pairwise")
    if is_pairwise and args.rounds not in (None, 1) and args.topology == "ring":
        yield "more --rounds hardly pay on a ring; add --topology hypercube"
