"""Train with Lightning on several ranks, without DDP's all-reduce."""

import signal
import weakref
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn

from torch_pdopt import _rng
from torch_pdopt._core.handle import OptimizerHandle
from torch_pdopt._exchange import collectives
from torch_pdopt._version import __version__
from torch_pdopt.checkpoint import _files, _models
from torch_pdopt.integrations import _ranks

__all__ = ["DecentralizedStrategy"]

_KEY = "torch_pdopt"
_NOT_PER_RANK = (
    "state_dict",
    "optimizer_states",
    "hyper_parameters",
    "datamodule_hyper_parameters",
)
_trained: weakref.WeakSet[Any] = weakref.WeakSet()
"""The modules whose weights rightly differ between the ranks."""


class DecentralizedStrategy(DDPStrategy):
    """Launches and connects the ranks as ``DDPStrategy`` does, but leaves the model unwrapped.

    Validation sees each rank's iterate, and the optimizers are closed when training ends. A
    checkpoint's ``state_dict`` is the mean model, which the save hooks see too. Unless
    it is ``weights_only``, it also holds every rank's own state, from which ``fit(ckpt_path=...)``
    continues exactly.
    """

    _resumed: dict[str, Any] | None = None
    _own: bytes | None = None
    _mean_state: dict[str, Any] | None = None
    _requeue: Callable[[], Any] | None = None
    _signalled = False

    @property
    def _module(self) -> Any:
        return self.lightning_module

    def setup(self, trainer: Trainer) -> None:
        vars(trainer)["save_checkpoint"] = partial(self._save_with_mean, trainer)
        module = self._module
        stepped = {param for handle in OptimizerHandle.live() for param in handle.optimizer.state}
        has_own_weights = module in _trained or stepped & set(module.parameters())
        if trainer.state.fn == TrainerFn.FITTING or not _ranks.on_any_rank(bool(has_own_weights)):
            super().setup(trainer)
            return
        # The same, but for overwriting every rank with rank 0.
        assert self.accelerator is not None
        self.accelerator.setup(trainer)
        self.precision_plugin.convert_module(module)
        self.model_to_device()
        self.setup_precision_plugin()

    def configure_ddp(self) -> None:
        """The optimizer does the communicating."""
        _ranks.warn_of_dropped(
            {
                "ddp_comm_hook": self._ddp_comm_hook,
                "model_averaging_period": self._model_averaging_period,
            }
        )
        self._ddp_comm_state = None
        _ranks.share_constants(self._module)

    def block_backward_sync(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return _ranks.no_sync(self.optimizers)

    def on_train_start(self) -> None:
        for optimizer in self.optimizers:
            _ranks.require_decentralized(optimizer, "DecentralizedStrategy")
        _ranks.attach(self._module, self.optimizers)
        _trained.add(self._module)
        self._postpone_requeue()

    def _postpone_requeue(self) -> None:
        """Lightning saves inside its signal handler, when the ranks are at different points."""
        environment: Any = self.cluster_environment
        self._requeue = None
        self._signalled = False
        if getattr(environment, "auto_requeue", False):
            number = environment.requeue_signal
            handler = signal.getsignal(number)
            if callable(handler):
                self._requeue = partial(handler, number, None)
                signal.signal(number, lambda *_: setattr(self, "_signalled", True))

    def on_validation_start(self) -> None:
        for optimizer in _ranks.decentralized(self.optimizers):
            optimizer.eval()

    def on_train_batch_start(self, batch: object, batch_idx: int) -> None:
        for optimizer in _ranks.decentralized(self.optimizers):
            optimizer.train()
        if self._requeue is not None and _ranks.on_any_rank(self._signalled):
            self._requeue()
            self._signalled = False

    def on_train_end(self) -> None:
        for optimizer in _ranks.decentralized(self.optimizers):
            optimizer.close()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        state = _ranks.mean_state(
            self._module, self.optimizers, super().lightning_module_state_dict
        )
        self._mean_state = state if self._own else None
        return state

    def _save_with_mean(
        self,
        trainer: Trainer,
        filepath: Any,
        weights_only: bool | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Stands in for ``trainer.save_checkpoint``, which calls the hooks before the strategy."""
        if not weights_only and self.world_size > 1:
            self._own = self._own_state()
        try:
            with (
                _ranks.mean_model(self._module, self.optimizers),
                _ranks.states_without_copy(self.optimizers),
            ):
                type(trainer).save_checkpoint(trainer, filepath, weights_only, *args, **kwargs)
        finally:
            self._own = self._mean_state = None

    def _own_state(self) -> bytes:
        local = {p for handle in _ranks.handles(self.optimizers) for p in handle.local_params}
        named = self._module.named_parameters(remove_duplicate=False)
        return _files.dumps(
            {
                **_ranks.own_state(self._module, self.optimizers),
                "local": [name for name, param in named if param in local],
                "random_state": _rng.snapshot(self.root_device),
            }
        )

    def save_checkpoint(self, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if "optimizer_states" in checkpoint and self.world_size > 1:
            # Callbacks, hooks, data loaders, schedulers and loss scales may differ between ranks.
            entries = {key: checkpoint[key] for key in checkpoint if key not in _NOT_PER_RANK}
            # A callback that averages the weights over time puts this rank's there.
            if checkpoint["state_dict"] is not self._mean_state:
                entries["state_dict"] = checkpoint["state_dict"]
            checkpoint[_KEY] = {
                "format": _files.FORMAT,
                "version": __version__,
                "ranks": self._collect(self._own or self._own_state()),
                "entries": self._collect(_files.dumps(entries)),
            }
        super().save_checkpoint(checkpoint, *args, **kwargs)

    def _collect(self, data: bytes) -> list[Any]:
        routes = [(rank, 0) for rank in range(self.world_size)]
        received = collectives.deliver(_ranks.everyone(), routes, lambda _: data)
        return list(map(_ranks.to_tensor, received.values()))

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(checkpoint_path, *args, **kwargs)
        saved = checkpoint.pop(_KEY, None)
        self._resumed = None
        if saved is not None:
            _files.require_readable(saved["format"], "the checkpoint", saved.get("version"))
        if saved is None or len(saved["ranks"]) != self.world_size:
            return checkpoint
        own = saved["ranks"][self.global_rank]
        if saved["format"] > 1:
            weights_only = args[0] if args else kwargs.get("weights_only")
            entries = _ranks.from_tensor(saved["entries"][self.global_rank], weights_only)
            own = {**_ranks.from_tensor(own, weights_only), "entries": entries}
        if self._module.trainer.state.fn == TrainerFn.FITTING:
            self._resumed = own
            checkpoint.update(own["entries"])
        else:  # a test of the mean model, with what each rank keeps to itself
            checkpoint["state_dict"].update({k: own["model"][k] for k in own.get("local", ())})
        _trained.add(self._module)
        return checkpoint

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        saved = checkpoint["state_dict"]
        expected = self._module.state_dict().keys()
        if saved.keys() != expected:  # for Lightning to object to, or to allow
            super().load_model_state_dict(checkpoint, strict)
        else:
            self._module.load_state_dict(_models.changes(self._module, saved), strict=False)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        own = self._resumed
        self._resumed = None
        if own is None:
            super().load_optimizer_state_dict(checkpoint)
            return
        # Only now, since building the optimizers gave every rank the weights of rank 0.
        _ranks.restore(own, self._module, self.optimizers)
        _rng.restore(own["random_state"], self.root_device)
