"""Train, evaluate, checkpoint and resume."""

import argparse
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch_pdopt.recipes._command import one_line_errors
from torch_pdopt.recipes._training import optimizers
from torch_pdopt.recipes._training.datasets import gather, on_all_ranks
from torch_pdopt.recipes._training.feed import Feed, Task
from torch_pdopt.recipes._training.report import Report
from torch_pdopt.recipes._training.schedule import Schedule

import torch_pdopt as pdopt

_STEPS_BETWEEN_SIGNAL_CHECKS = 10


class Run:
    """One agent's part in a training run."""

    def __init__(
        self, build: Callable[[argparse.Namespace], Task], args: argparse.Namespace
    ) -> None:
        self.args, self.rank = args, pdopt.agents.rank()
        # Simulated all-reduce waits inside backward, which on a GPU is one thread for all agents.
        on_gpu = torch.cuda.is_available() and not (
            args.simulate and args.optimizer in optimizers.ALL_REDUCE
        )
        self.device = torch.device("cuda" if on_gpu else "cpu")
        torch.manual_seed(args.seed)
        task = build(args)
        self.feed = Feed(task, args, self.device)
        self.model: nn.Module = task.model.to(self.device, memory_format=self.feed.memory_format)  # type: ignore[call-overload]
        self.forward, self.optimizer, self.ranks = optimizers.build(args, self.model)
        if args.compile_model:
            self.forward = torch.compile(self.forward)
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=args.amp == "fp16")
        torch.manual_seed(args.seed + 1 + self.rank)
        self.schedule, self.advice = Schedule(args, self.feed.steps_per_epoch), task.advice
        self.seconds, self.last_save = 0.0, time.monotonic()
        self.history: list[dict[str, Any]] = []
        self.losses = torch.zeros(2, device=self.device)  # their sum and count

    def autocast(self) -> torch.autocast:
        dtype = torch.float16 if self.args.amp == "fp16" else torch.bfloat16
        return torch.autocast(self.device.type, dtype, enabled=self.args.amp != "off")

    def train_step(self) -> None:
        started = time.perf_counter()
        for group in self.optimizer.param_groups:
            group["lr" if "lr" in group else "c"] = self.schedule.learning_rate()
        inputs, targets = self.feed.training_batch(self.schedule.position)
        self.optimizer.zero_grad()
        with self.autocast():
            loss = nn.functional.cross_entropy(self.forward(inputs), targets)
        self.scaler.scale(loss).backward()
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.losses[0] += loss.detach()
        self.losses[1] += 1
        self.schedule.advance()
        self.seconds += time.perf_counter() - started

    @torch.no_grad()
    def score(self, which: slice) -> tuple[int, int]:
        """How many of these test images the model gets right, and how many there are."""
        right = seen = 0
        for inputs, targets in self.feed.test_batches(which):
            with self.autocast():
                right += int((self.model(inputs).argmax(1) == targets).sum())
            seen += len(targets)
        return right, seen

    def evaluate(self) -> dict[str, Any]:
        started = time.perf_counter()
        self.ranks.synchronize()  # an exchange in flight is training time
        self.seconds = max(gather(self.seconds + time.perf_counter() - started))
        limit = None if self.schedule.finished else self.args.eval_samples
        self.model.eval()
        self.ranks.eval()
        right, seen = self.score(slice(limit))
        with self.ranks.averaged(self.model):
            part = self.score(slice(self.rank, limit, pdopt.agents.world_size()))[0]
        disagreement = self.ranks.consensus_error()
        self.ranks.train()
        self.model.train()
        mine = (
            right,
            part,
            float(self.losses[0] / self.losses[1]),
            self.ranks.stats.bytes_sent,
        )
        rights, parts, losses, sent = zip(*gather(mine), strict=True)
        self.losses.zero_()
        return {
            "step": self.schedule.step,
            "epoch": self.schedule.epoch,
            "world_size": len(sent),
            "seconds": self.seconds,
            "bytes_sent": max(sent),
            "loss": sum(losses) / len(losses),
            "accuracy": sum(parts) / seen,
            "worst_accuracy": min(rights) / seen,
            "consensus_error": disagreement,
        }

    def save(self) -> None:
        pdopt.save_checkpoint(
            self.args.checkpoint_dir,
            self.model,
            self.optimizer,
            step=self.schedule.step,
            epoch=self.schedule.epoch,
            seconds=self.seconds,
            history=self.history,
            losses=self.losses,
            scaler=self.scaler.state_dict(),
            bytes_sent=self.ranks.stats.bytes_sent,
        )
        self.last_save = time.monotonic()
        if int(os.environ.get("LOCAL_RANK", self.rank)) == 0:  # each node may have its own disk
            pdopt.prune_checkpoints(self.args.checkpoint_dir)

    def resume(self) -> None:
        try:
            extra = pdopt.load_checkpoint(self.args.checkpoint_dir, self.model, self.optimizer)
        except FileNotFoundError:
            self.save()  # from now on there is always a complete checkpoint to fall back on
            return
        self.schedule.move_to(extra["step"], extra.get("epoch"))
        self.seconds, self.history = extra["seconds"], extra["history"]
        self.losses.copy_(extra["losses"])
        self.ranks.stats.bytes_sent = extra["bytes_sent"]
        if extra["scaler"]:
            self.scaler.load_state_dict(extra["scaler"])

    def agree_on_interruptions(self, terminating: threading.Event) -> tuple[bool, bool]:
        """Whether to stop, and whether the clock asks for a save. All ranks must decide alike."""
        if self.schedule.step % _STEPS_BETWEEN_SIGNAL_CHECKS:
            return False, False
        overdue = time.monotonic() - self.last_save >= 60 * self.args.checkpoint_minutes
        stops, saves = zip(*gather((terminating.is_set(), overdue)), strict=True)
        return any(stops), any(saves)

    def train(self, terminating: threading.Event) -> bool:
        """Returns whether the run reached its last step."""
        args, schedule = self.args, self.schedule
        if args.checkpoint_dir:
            self.resume()
        report = on_all_ranks(
            lambda: (
                Report(args, schedule.step, schedule.last_step, self.history)
                if self.rank == 0
                else None
            )
        )
        if report and self.advice:
            print(f"note: {self.advice}", file=sys.stderr, flush=True)
        stop = False
        while not (schedule.finished or stop):
            self.train_step()
            if report:
                report.tick()
            if schedule.due(args.eval_every):
                self.history.append(self.evaluate())
                if report:
                    report.write(self.history[-1])
            if args.checkpoint_dir:
                stop, overdue = self.agree_on_interruptions(terminating)
                if stop or overdue or schedule.due(args.checkpoint_every):
                    self.save()
        self.ranks.close()
        gather(None)  # torchrun kills the rest when one exits, so wait for all saves
        if report:
            report.close()
        return schedule.finished


def launch(build: Callable[[argparse.Namespace], Task], args: argparse.Namespace) -> None:
    terminating = threading.Event()

    def agent(rank: int | None = None) -> bool:
        return Run(build, args).train(terminating)

    with one_line_errors(ValueError, OSError, pdopt.PeerError, FloatingPointError):
        if args.simulate and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise ValueError("--simulate runs all agents in one process; use python, not torchrun")
        if args.checkpoint_dir:
            pdopt.agents.rank()  # join first: until then a SIGTERM should simply end the process
            signal.signal(signal.SIGTERM, lambda *_: terminating.set())
        finished = all(pdopt.simulate(agent, args.simulate)) if args.simulate else agent()
    if not finished:
        print(f"terminated; the same command resumes from {args.checkpoint_dir}", file=sys.stderr)
        sys.exit(128 + signal.SIGTERM)
