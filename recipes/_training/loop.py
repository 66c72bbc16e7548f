"""Train, evaluate, checkpoint and resume."""

import argparse
import contextlib
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch_pdopt.recipes._command import one_line_errors
from torch_pdopt.recipes._training import (
    explosion,
    graphs,
    memory,
    notes,
    optimizers,
    own_method,
    regularisers,
    resolve,
)
from torch_pdopt.recipes._training.datasets import gather, on_all_ranks
from torch_pdopt.recipes._training.feed import Task, memory_format
from torch_pdopt.recipes._training.report import Report, require_writable
from torch_pdopt.recipes._training.report import check as check_output
from torch_pdopt.recipes._training.schedule import Schedule

import torch_pdopt as pdopt

_STEPS_BETWEEN_SIGNAL_CHECKS = 10


class Run:
    """One rank's part in a training run."""

    def __init__(
        self, build: Callable[[argparse.Namespace], Task], args: argparse.Namespace
    ) -> None:
        args = resolve.resolve(args)
        self.args = args
        self.rank = pdopt.agents.rank()
        self.device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        torch.manual_seed(args.seed)
        self.check()
        task = build(args)
        notes.show([*notes.about_flags(args), *task.notes])
        layout = memory_format(args, self.device)
        self.model: nn.Module = task.model.to(self.device, memory_format=layout)  # type: ignore[call-overload]
        # Before the images are decoded, as the optimizer may refuse its settings.
        self.forward, self.optimizer, self.consensus = optimizers.build(args, self.model)
        self.export = task.export
        self.feed = task.feed(args, self.device)
        self.loss_weight = self.feed.loss_weight if args.weight_by_size else 1.0
        self.neighbors: list[pdopt.agents.Neighbors] = getattr(self.consensus, "neighbors", [])
        if isinstance(self.consensus, own_method.OwnConsensus) and not self.neighbors:
            notes.show(["no attribute of the optimizer is a Neighbors, so no bytes are counted"])
        if args.compile_model:
            self.forward = torch.compile(self.forward)
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=args.amp == "fp16")
        torch.manual_seed(args.seed + 1 + self.rank)
        self.schedule = Schedule(args, self.feed.steps_per_epoch)
        self.seconds = 0.0
        self.last_save = time.monotonic()
        self.history: list[dict[str, Any]] = []
        self.losses = torch.zeros(2, device=self.device)  # their sum and count
        self.was_sound = True

    def check(self) -> None:
        """Refuse bad flags before anything is downloaded, decoded or written."""

        def check_paths() -> None:
            if self.args.checkpoint_dir:
                require_writable(self.args.checkpoint_dir, "--checkpoint-dir")
            if self.rank == 0:
                check_output(self.args)

        on_all_ranks(lambda: optimizers.check(self.args))
        on_all_ranks(check_paths)
        graph = on_all_ranks(lambda: graphs.build(self.args)) if self.has_graph() else "all"
        if not isinstance(graph, str) and graph.world_size > 1:
            self.say(graphs.describe(graph))

    def has_graph(self) -> bool:
        return "topology" not in optimizers.ignored(self.args.optimizer)

    def say(self, text: str) -> None:
        if self.rank == 0:
            print(text, flush=True)

    def autocast(self) -> torch.autocast:
        dtype = torch.float16 if self.args.amp == "fp16" else torch.bfloat16
        return torch.autocast(self.device.type, dtype, enabled=self.args.amp != "off")

    def train_step(self) -> None:
        started = time.perf_counter()
        optimizers.set_rate(self.args, self.optimizer, self.schedule.learning_rate())
        inputs, targets = self.feed.training_batch(self.schedule.position)

        def closure() -> Any:
            with self.autocast():
                scores = self.forward(inputs).flatten(0, -2)
                return self.loss_weight * nn.functional.cross_entropy(scores, targets.flatten())

        def closure_with_backward() -> Any:
            self.optimizer.zero_grad()
            loss = closure()
            loss.backward()
            return loss

        if self.args.optimizer in optimizers.FROM_VALUES:
            loss: Any = self.optimizer.step(closure)
        elif self.args.optimizer in optimizers.WITH_CLOSURE:
            loss = self.optimizer.step(closure_with_backward)
        else:
            self.optimizer.zero_grad()
            loss = closure()
            self.scaler.scale(loss).backward()
            self.scaler.step(self.optimizer)
            self.scaler.update()
        if loss is not None:  # on a star, only the rank that was drawn has one
            self.losses[0] += loss.detach()
            self.losses[1] += 1
        self.schedule.advance()
        self.seconds += time.perf_counter() - started

    @torch.no_grad()
    def score(self, which: slice) -> tuple[int, float, int]:
        """On these test samples: the targets that the model gets right, its total loss, and all."""
        right = 0
        loss = 0.0
        seen = 0
        for inputs, batch in self.feed.test_batches(which):
            with self.autocast():
                scores = self.model(inputs).flatten(0, -2)
                targets = batch.flatten()
            right += int((scores.argmax(1) == targets).sum())
            loss += float(nn.functional.cross_entropy(scores.float(), targets, reduction="sum"))
            seen += len(targets)
        return right, loss, seen

    def regularity(self) -> dict[str, float]:
        """What the papers report about a regularised model. All ranks must hold the same one."""
        args = self.args
        regulariser = regularisers.Regulariser(args.prox) if args.prox else None
        metrics = {
            "penalty": regulariser.penalty(self.model) if regulariser else 0.0,
            "zeros": regularisers.share_of_zeros(self.model),
        }
        if args.stationarity:
            is_in_gradient = not optimizers.is_adam(args.optimizer)  # Adam's decay is decoupled.
            has_decay = is_in_gradient and "weight_decay" not in optimizers.ignored(args.optimizer)
            metrics["stationarity"] = regularisers.stationarity_gap(
                self.model,
                self.feed.whole_share(),
                regulariser,
                args.weight_decay * has_decay,
                self.loss_weight,
            )
        return metrics

    def stop_the_clock(self) -> None:
        """The kernels that the steps have queued are training time."""
        started = time.perf_counter()
        torch.get_device_module(self.device).synchronize()
        self.seconds += time.perf_counter() - started

    def evaluate(self) -> dict[str, Any]:
        started = time.perf_counter()
        self.consensus.synchronize()  # So is an exchange in flight.
        self.seconds += time.perf_counter() - started
        self.stop_the_clock()
        self.seconds = max(gather(self.seconds))
        limit = None if self.schedule.finished else self.args.eval_samples
        self.model.eval()
        self.consensus.eval()
        *own, seen = self.score(slice(limit))
        with self.consensus.averaged(self.model):
            part = self.score(slice(self.rank, limit, pdopt.agents.world_size()))[:2]
            of_mean_model = self.regularity()
        disagreement = self.consensus.consensus_error()
        self.consensus.train()
        self.model.train()
        mine = (
            *own,
            *part,
            self.losses.tolist(),
            self.consensus.stats.bytes_sent,
        )
        rights, own_losses, parts, part_losses, losses, sent = zip(*gather(mine), strict=True)
        self.losses.zero_()
        loss = sum(total for total, _ in losses) / max(sum(count for _, count in losses), 1)
        return {
            "step": self.schedule.step,
            "epoch": self.schedule.epoch,
            "world_size": len(sent),
            "seconds": self.seconds,
            "bytes_sent": max(sent),
            "peak_memory": max(gather(memory.peak_bytes(self.device))),
            "loss": loss,
            "objective": loss + of_mean_model["penalty"],
            **of_mean_model,
            "accuracy": sum(parts) / seen,
            "worst_accuracy": min(rights) / seen,
            "test_loss": sum(part_losses) / seen,
            "worst_test_loss": max(own_losses) / seen,
            "consensus_error": disagreement,
            "steps_since_round": self.schedule.step % (self.args.interval or 1),
            "seed": self.args.seed,
            "run": resolve.identity(self.args),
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
            bytes_sent=self.consensus.stats.bytes_sent,
            exchanges=[each.step for each in self.neighbors],
            from_table=self.args.from_table,
        )

    def own_excess(self) -> float:
        """How many times worse than a blind guess this rank's model is."""
        self.stop_the_clock()
        inputs, targets = next(self.feed.test_batches(slice(self.args.batch_size)))
        with self.autocast():
            return explosion.excess(self.model, inputs, targets)

    def stop_if_exploded(self) -> None:
        schedule = self.schedule
        if not schedule.due(explosion.STEPS_BETWEEN_CHECKS):
            return
        excess = max(gather(self.own_excess()))
        is_sound = explosion.is_sound(excess)
        may_recover = self.was_sound and not schedule.finished
        if not (is_sound or may_recover):
            self.consensus.synchronize()
            raise explosion.Exploded(f"its loss is {excess:.2g} times that of a blind guess")
        self.was_sound = is_sound

    def save_and_prune(self) -> None:
        """Unless a rank's loss is huge. The run may recover, and will then save again."""
        if not explosion.is_sound(max(gather(self.own_excess()))):
            return
        self.save()
        self.last_save = time.monotonic()
        if int(os.environ.get("LOCAL_RANK", self.rank)) == 0:  # each node may have its own disk
            pdopt.prune_checkpoints(self.args.checkpoint_dir)

    def resume(self) -> None:
        directory = self.args.checkpoint_dir
        built = dict(self.optimizer.param_groups[0])
        try:
            extra = pdopt.load_checkpoint(directory, self.model, self.optimizer)
        except FileNotFoundError:
            self.say(f"starting from step 0, as {directory} holds no checkpoint")
            self.save()  # from now on there is always a complete checkpoint to fall back on
            return
        except ValueError as error:
            remedy = (
                "a run resumes with the model, --optimizer, --bias-lr-factor and --prox that it "
                "began with, and a new run needs another --checkpoint-dir"
            )
            raise ValueError(f"{error}; {remedy}") from error
        notes.show(optimizers.reconcile(self.args, built, self.optimizer.param_groups))
        self.say(f"resumed from step {extra['step']} in {directory}")
        self.schedule.move_to(extra["step"], extra.get("epoch"))
        self.seconds = extra["seconds"]
        self.history = extra["history"]
        self.losses.copy_(extra["losses"])
        self.consensus.stats.bytes_sent = extra["bytes_sent"]
        if isinstance(self.consensus.stats, pdopt.ddp.QuantizedState):
            self.consensus.stats.step = extra["step"]
        for neighbors, step in zip(self.neighbors, extra.get("exchanges", ()), strict=False):
            neighbors.step = step
        if extra["scaler"]:
            self.scaler.load_state_dict(extra["scaler"])

    def agree_on_interruptions(self, request: pdopt.StopRequest) -> tuple[int, bool]:
        """The signal to stop for or 0, and whether the clock asks for a save; alike everywhere."""
        if self.schedule.step % _STEPS_BETWEEN_SIGNAL_CHECKS:
            return 0, False
        self.stop_the_clock()
        overdue = time.monotonic() - self.last_save >= 60 * self.args.checkpoint_minutes
        return request.agreed(), any(gather(overdue))

    def record(self, report: Report | None) -> None:
        self.history.append(self.evaluate())
        if report:
            report.write(self.history[-1])

    def export_mean_model(self) -> None:
        export = self.export
        if export is not None:
            with self.consensus.averaged(self.model):
                on_all_ranks(lambda: export() if self.rank == 0 else None)

    def take_steps(self, report: Report | None, request: pdopt.StopRequest) -> int:
        args = self.args
        schedule = self.schedule
        stop = request.agreed() if args.checkpoint_dir else 0
        # A peer may have been lost between a step and its evaluation.
        recorded = self.history[-1]["step"] if self.history else 0
        if gather(schedule.step > recorded and schedule.due(args.eval_every))[0]:
            self.record(report)
        while not (schedule.finished or stop):
            self.train_step()
            if report:
                report.tick()
            self.stop_if_exploded()
            if schedule.due(args.eval_every):
                self.record(report)
            if args.checkpoint_dir:
                stop, overdue = self.agree_on_interruptions(request)
                if stop or overdue or schedule.due(args.checkpoint_every):
                    self.save_and_prune()
        if schedule.finished:
            self.export_mean_model()
        self.consensus.close()
        gather(None)  # torchrun kills the rest when one exits, so wait for all saves
        return 0 if schedule.finished else stop

    def train(self, request: pdopt.StopRequest) -> int:
        """Returns the signal that stopped the run before its last step, or 0."""
        args = self.args
        schedule = self.schedule
        if args.checkpoint_dir:
            self.resume()
        self.say(resolve.describe(args, self.optimizer.param_groups[0]))
        report = on_all_ranks(
            lambda: (
                Report(args, schedule.step, schedule.last_step, self.history)
                if self.rank == 0
                else None
            )
        )
        try:
            return self.take_steps(report, request)
        except explosion.Exploded as error:
            raise explosion.explained(args, schedule.step, str(error)) from error
        except FloatingPointError as error:
            cause = "a loss or a gradient is not finite"
            raise explosion.explained(args, schedule.step + 1, cause) from error
        except pdopt.PeerError as error:
            if not args.checkpoint_dir or not optimizers.can_be_rescued(args.optimizer):
                raise
            if not explosion.is_sound(self.own_excess()):
                raise explosion.explained(args, schedule.step, "its loss is huge") from error
            request.stop_waiting()
            with contextlib.suppress(pdopt.PeerError):  # the file is written all the same
                self.save()
            saved = f"rank {self.rank} saved step {schedule.step} in {args.checkpoint_dir}"
            raise pdopt.PeerError(f"{error}; {saved}") from error
        finally:
            if report:
                report.close()


def launch(build: Callable[[argparse.Namespace], Task], args: argparse.Namespace) -> None:
    with one_line_errors(ValueError, OSError, pdopt.PeerError, FloatingPointError):
        if args.simulate and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise ValueError("--simulate runs all ranks in one process; use python, not torchrun")
        # Joining comes first: until then a SIGTERM should simply end the process.
        with_peers = pdopt.agents.world_size() > 1 and optimizers.can_be_rescued(args.optimizer)
        request = pdopt.StopRequest(interrupts=with_peers)
        with request if args.checkpoint_dir else contextlib.nullcontext():

            def agent(rank: int | None = None) -> int:
                return Run(build, args).train(request)

            stop = max(pdopt.simulate(agent, args.simulate)) if args.simulate else agent()
    if stop:
        if pdopt.agents.rank() == 0:
            cause = "interrupted" if stop == signal.SIGINT else "terminated"
            print(f"{cause}; the same command resumes from {args.checkpoint_dir}", file=sys.stderr)
        sys.exit(128 + stop)
