"""Train with the Hugging Face ``Trainer`` on several ranks, without DDP's all-reduce."""

import inspect
import json
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import transformers
from transformers import Trainer, TrainerCallback, TrainingArguments
from transformers.trainer_callback import ExportableState
from transformers.trainer_jit_checkpoint import JITCheckpointCallback

from torch_pdopt.integrations import _ranks
from torch_pdopt.optimizers.pairwise_adamw import PairwiseAdamW
from torch_pdopt.optimizers.pairwise_sgd import PairwiseSGD

__all__ = ["DecentralizedTrainer"]

_OVERRIDDEN = {
    "_init_training_state": "resume_from_checkpoint",
    "_load_callback_state": "self",
    "_save_optimizer_and_scheduler": "self output_dir",
    "_load_optimizer_and_scheduler": "self checkpoint",
    "_load_scaler": "self checkpoint",
}
"""The Trainer's private methods, and their parameters; of the first, the one that is read."""


def _require_known_trainer() -> None:
    """An override that is no longer called would make a resume inexact without a word."""
    functions = [inspect.unwrap(f) for _, f in inspect.getmembers(Trainer, inspect.isfunction)]
    called = {name for function in functions for name in function.__code__.co_names}
    for name, wanted in _OVERRIDDEN.items():
        found = [*inspect.signature(getattr(Trainer, name, lambda: None)).parameters]
        if name not in called or not (found == wanted.split() or wanted in found[1:]):
            raise RuntimeError(
                f"Trainer.{name} has changed in transformers {transformers.__version__}, and "
                "DecentralizedTrainer relies on it; upgrade torch_pdopt, or use transformers 5.27"
            )


def _settings_of(args: TrainingArguments) -> dict[str, Any]:
    betas = (args.adam_beta1, args.adam_beta2)
    return {"lr": args.learning_rate, "betas": betas, "eps": args.adam_epsilon}


def _unmoved(prepare: Callable[..., Any], optimizer: Any, device_placement: Any = None) -> Any:
    """The state follows the parameters by itself, without the copy that Accelerate would make."""
    return prepare(optimizer, device_placement=False)


class _AgreedJITCheckpoint(TrainerCallback):
    """The just-in-time checkpoint, but after a step that the ranks agree on."""

    def __init__(self, original: JITCheckpointCallback) -> None:
        self._original = original
        self.jit_manager = original.jit_manager

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.jit_manager and _ranks.on_any_rank(self.jit_manager.is_checkpoint_requested):
            self.jit_manager.is_checkpoint_requested = True
            self._original.on_step_end(args, state, control, **kwargs)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._original.on_train_end(args, state, control, **kwargs)


class DecentralizedTrainer(Trainer):
    """A ``Trainer`` that leaves the model unwrapped, and by default uses ``PairwiseAdamW``.

    For other settings or another method, pass ``optimizer_cls_and_kwargs`` or ``optimizers``.
    The former adds to the arguments' learning rate, betas and epsilon.
    Evaluations and checkpoints see the mean model, and ``train()`` leaves it on every rank. A
    checkpoint also has a file for each rank, so that ``resume_from_checkpoint`` is exact.
    """

    _resumed_exactly = False
    _own: dict[str, Any] | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        _require_known_trainer()
        super().__init__(*args, **kwargs)
        handler: Any = self.callback_handler
        handler.call_event = partial(self._call_event, handler.call_event)
        handler.callbacks = [
            _AgreedJITCheckpoint(each) if isinstance(each, JITCheckpointCallback) else each
            for each in handler.callbacks
        ]

    def _call_event(self, call: Callable[..., Any], event: str, *args: Any, **kwargs: Any) -> Any:
        """The callbacks that export or examine the model see the mean."""
        if event == "on_train_end":
            _ranks.end_with_mean(self._network, [self.optimizer])
        with self._mean_while_training() if event in ("on_save", "on_evaluate") else nullcontext():
            return call(event, *args, **kwargs)

    @staticmethod
    def get_optimizer_cls_and_kwargs(args: TrainingArguments, model: Any = None) -> tuple[Any, Any]:
        name = getattr(args.optim, "value", args.optim)
        if name == "sgd":
            return PairwiseSGD, {"lr": args.learning_rate}
        if name not in ("adamw_torch", "adamw_torch_fused"):
            raise ValueError(f"optim={name!r} has no pairwise counterpart; use adamw_torch or sgd")
        return PairwiseAdamW, _settings_of(args)

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        if self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise ValueError("DecentralizedTrainer does not support fsdp= or deepspeed=")
        # evaluation_mode places the model and applies autocast, but does not wrap it.
        accelerator: Any = self.accelerator
        accelerator.prepare_model = partial(accelerator.prepare_model, evaluation_mode=True)
        accelerator.prepare_optimizer = partial(_unmoved, accelerator.prepare_optimizer)
        accelerator.no_sync = lambda model: _ranks.no_sync([self.optimizer])

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        given = self.optimizer_cls_and_kwargs
        if given is not None:
            taken = inspect.signature(given[0]).parameters
            implied = {k: v for k, v in _settings_of(self.args).items() if k in taken}
            self.optimizer_cls_and_kwargs = given[0], implied | given[1]
        try:
            optimizer = super().create_optimizer(*args, **kwargs)
        finally:
            self.optimizer_cls_and_kwargs = given  # a search may change the arguments
        _ranks.require_decentralized(optimizer, "DecentralizedTrainer")
        _ranks.share_constants(self._network)
        _ranks.attach(self._network, [optimizer])
        return optimizer

    def _init_training_state(self, *args: Any, **kwargs: Any) -> Any:
        bound = inspect.signature(super()._init_training_state).bind(*args, **kwargs)
        checkpoint = bound.arguments.get("resume_from_checkpoint")
        self._own = _ranks.read(checkpoint, self._network) if checkpoint else None
        return super()._init_training_state(*args, **kwargs)

    def _load_callback_state(self) -> None:
        if self._own is not None and "callbacks" in self._own:
            states: Any = self.state.stateful_callbacks
            states.update(json.loads(self._own["callbacks"]))
        super()._load_callback_state()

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
        callbacks: dict[str, list[Any]] = {}
        for each in self.callback_handler.callbacks:
            if isinstance(each, ExportableState):
                callbacks.setdefault(type(each).__name__, []).append(each.state())
        states = {name: own if len(own) > 1 else own[0] for name, own in callbacks.items()}
        _ranks.write(
            output_dir, {**_ranks.own_state(*self._parts), "callbacks": json.dumps(states)}
        )
        with _ranks.states_without_copy([self.optimizer]):
            super()._save_optimizer_and_scheduler(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        own = self._own
        self._own = None
        self._resumed_exactly = own is not None
        if own is None:
            super()._load_optimizer_and_scheduler(checkpoint)
        else:
            _ranks.restore(own, *self._parts)

    def _load_scaler(self, checkpoint: str | None) -> None:
        if not self._resumed_exactly:
            super()._load_scaler(checkpoint)
