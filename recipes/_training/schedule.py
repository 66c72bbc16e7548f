"""Where a run stands: in steps, in epochs and on the learning-rate curve."""

import argparse
import math


class Schedule:
    """With fewer ranks an epoch takes more steps. So the place in the data is kept apart.

    Attributes:
        step: the steps taken, with whatever world sizes.
        position: the steps that the same samples would have taken at the present world size.
    """

    def __init__(self, args: argparse.Namespace, steps_per_epoch: int) -> None:
        self._args = args
        self._steps_per_epoch = steps_per_epoch
        self.step = self.position = 0

    def move_to(self, step: int, epoch: float | None) -> None:
        self.step = step
        self.position = step if epoch is None else round(epoch * self._steps_per_epoch)

    def advance(self) -> None:
        self.step += 1
        self.position += 1

    @property
    def epoch(self) -> float:
        return self.position / self._steps_per_epoch

    @property
    def last_step(self) -> int:
        remaining = self._args.epochs * self._steps_per_epoch - self.position
        return self._args.steps or self.step + remaining

    @property
    def finished(self) -> bool:
        return self.step >= self.last_step

    def due(self, every: int | None) -> bool:
        """Every so many steps, or else after each epoch; and at the end."""
        return self.finished or not (
            self.step % every if every else self.position % self._steps_per_epoch
        )

    def learning_rate(self) -> float:
        args = self._args
        warmup = args.warmup_epochs * self._steps_per_epoch
        rate = args.lr * (min(1, (self.position + 1) / warmup) if warmup > 0 else 1)
        if args.schedule == "cosine":
            done = self.step if args.steps else self.position
            rate *= (
                1 + math.cos(math.pi * done / (args.steps or args.epochs * self._steps_per_epoch))
            ) / 2
        return rate
