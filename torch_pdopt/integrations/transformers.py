"""Train with the Hugging Face ``Trainer`` on several ranks, without DDP's all-reduce."""

import copy
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from transformers import Trainer, TrainingArguments

from torch_pdopt.integrations import _ranks
from torch_pdopt.optimizers.pairwise_adamw import PairwiseAdamW
from torch_pdopt.optimizers.pairwise_sgd import PairwiseSGD

__all__ = ["DecentralizedTrainer"]


class DecentralizedTrainer(Trainer):
    """A ``Trainer`` that leaves the model unwrapped, and by default uses ``PairwiseAdamW``.

    For other settings or another method, pass ``optimizer_cls_and_kwargs`` or ``optimizers``.
    Evaluations and checkpoints see the mean model, and ``train()`` leaves it on every rank. A
    checkpoint also has a file for each rank, so that ``resume_from_checkpoint`` is exact.
    """

    _resumed_exactly = False

    @staticmethod
    def get_optimizer_cls_and_kwargs(args: TrainingArguments, model: Any = None) -> tuple[Any, Any]:
        name = getattr(args.optim, "value", args.optim)
        if name == "sgd":
            return PairwiseSGD, {"lr": args.learning_rate}
        if name not in ("adamw_torch", "adamw_torch_fused"):
            raise ValueError(f"optim={name!r} has no pairwise counterpart; use adamw_torch or sgd")
        betas = (args.adam_beta1, args.adam_beta2)
        return PairwiseAdamW, {"lr": args.learning_rate, "betas": betas, "eps": args.adam_epsilon}

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        if self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise ValueError("DecentralizedTrainer does not support fsdp= or deepspeed=")
        # evaluation_mode places the model and applies autocast, but does not wrap it.
        accelerator: Any = self.accelerator
        accelerator.prepare_model = partial(accelerator.prepare_model, evaluation_mode=True)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        optimizer = super().create_optimizer(*args, **kwargs)
        _ranks.require_shell(optimizer, "DecentralizedTrainer")
        _ranks.share_constants(self._network)
        return optimizer

    def train(self, *args: Any, **kwargs: Any) -> Any:
        output = super().train(*args, **kwargs)
        for shell in _ranks.shells([self.optimizer]):
            shell.close()
        with _ranks.mean_model(self._network, [self.optimizer]):
            mean = copy.deepcopy(self._network.state_dict())
        self._network.load_state_dict(mean)
        return output

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        with self._mean_while_training():
            return super().evaluation_loop(*args, **kwargs)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._mean_while_training():
            super().save_model(*args, **kwargs)

    @property
    def _network(self) -> Any:
        return self.model

    def _mean_while_training(self) -> AbstractContextManager[None]:
        return (
            _ranks.mean_model(self._network, [self.optimizer])
            if self.is_in_train
            else nullcontext()
        )

    @property
    def _parts(self) -> tuple[Any, list[Any], list[Any]]:
        return self._network, [self.optimizer], [self.lr_scheduler, self.accelerator.scaler]

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        _ranks.write(output_dir, _ranks.own_state(*self._parts))
        super()._save_optimizer_and_scheduler(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        own = _ranks.read(checkpoint, self._network) if checkpoint else None
        self._resumed_exactly = own is not None
        if own is None:
            super()._load_optimizer_and_scheduler(checkpoint)
        else:
            _ranks.restore(own, *self._parts)

    def _load_scaler(self, checkpoint: str | None) -> None:
        if not self._resumed_exactly:
            super()._load_scaler(checkpoint)
