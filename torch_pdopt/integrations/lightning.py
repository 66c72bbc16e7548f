"""Train with Lightning on several ranks, without DDP's all-reduce."""

import copy
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn

from torch_pdopt import _rng
from torch_pdopt._exchange import collectives
from torch_pdopt._transport import connect
from torch_pdopt.checkpoint import _files
from torch_pdopt.integrations import _ranks

__all__ = ["DecentralizedStrategy"]

_KEY = "torch_pdopt"


class DecentralizedStrategy(DDPStrategy):
    """Launches and connects the ranks as ``DDPStrategy`` does, but leaves the model unwrapped.

    Validation sees each rank's iterate, and the optimizers are closed when training ends. A
    checkpoint's ``state_dict`` is the mean model. Unless it is ``weights_only``, it also holds
    every rank's own state, from which ``fit(ckpt_path=...)`` continues exactly.
    """

    _resumed: dict[str, Any] | None = None

    @property
    def _module(self) -> Any:
        return self.lightning_module

    def configure_ddp(self) -> None:
        """The optimizer does the communicating."""
        _ranks.share_constants(self._module)

    def on_train_start(self) -> None:
        for optimizer in self.optimizers:
            _ranks.require_shell(optimizer, "DecentralizedStrategy")

    def on_validation_start(self) -> None:
        for optimizer in _ranks.shells(self.optimizers):
            optimizer.eval()

    def on_train_batch_start(self, batch: object, batch_idx: int) -> None:
        for optimizer in _ranks.shells(self.optimizers):
            optimizer.train()

    def on_train_end(self) -> None:
        for optimizer in _ranks.shells(self.optimizers):
            optimizer.close()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        with _ranks.mean_model(self._module, self.optimizers):
            return copy.deepcopy(super().lightning_module_state_dict())

    def save_checkpoint(self, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if "optimizer_states" in checkpoint and self.world_size > 1:
            # A scheduler that watches the loss, and a loss scale, differ between ranks too.
            keys = checkpoint.keys() & {"lr_schedulers", type(self.precision_plugin).__qualname__}
            own = {
                **_ranks.own_state(self._module, self.optimizers),
                "entries": {key: checkpoint[key] for key in keys},
                "random_state": _rng.snapshot(self.root_device),
            }
            routes = [(rank, 0) for rank in range(self.world_size)]
            received = collectives.deliver(connect(), routes, lambda _: _files.dumps(own))
            states = [_files.loads(data) for data in received.values()]
            checkpoint[_KEY] = {"format": _files.FORMAT, "ranks": states}
        super().save_checkpoint(checkpoint, *args, **kwargs)

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(*args, **kwargs)
        saved, self._resumed = checkpoint.pop(_KEY, None), None
        if saved is not None and self._module.trainer.state.fn == TrainerFn.FITTING:
            _files.require_readable(saved["format"], "the checkpoint")
            if len(saved["ranks"]) == self.world_size:
                self._resumed = own = saved["ranks"][self.global_rank]
                checkpoint.update(own["entries"])
        return checkpoint

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        own, self._resumed = self._resumed, None
        if own is None:
            super().load_optimizer_state_dict(checkpoint)
            return
        # Only now, since building the optimizers gave every rank the weights of rank 0.
        _ranks.restore(own, self._module, self.optimizers)
        _rng.restore(own["random_state"], self.root_device)
