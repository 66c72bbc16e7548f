"""Train with Hugging Face Accelerate on several ranks, without DDP's all-reduce."""

import copy
from typing import Any

from accelerate import Accelerator
from torch import nn

from torch_pdopt.integrations import _ranks

__all__ = ["DecentralizedAccelerator"]


class DecentralizedAccelerator(Accelerator):
    """An ``Accelerator`` that leaves the model unwrapped.

    ``get_state_dict``, ``save_model`` and ``save_state`` give the mean model, so all ranks must
    call them. ``save_state`` adds a file for each rank, so that ``load_state`` continues exactly.
    """

    def prepare_model(
        self, model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
    ) -> nn.Module:
        # evaluation_mode places the model and applies autocast, but does not wrap it.
        model = super().prepare_model(model, device_placement, evaluation_mode=True)
        if not evaluation_mode:
            _ranks.share_constants(model)
        return model

    def prepare_optimizer(self, optimizer: Any, device_placement: bool | None = None) -> Any:
        _ranks.require_shell(optimizer, "DecentralizedAccelerator")
        return super().prepare_optimizer(optimizer, device_placement)

    def get_state_dict(self, model: nn.Module, unwrap: bool = True) -> dict[str, Any]:
        with _ranks.mean_model(model, self._optimizers):
            return copy.deepcopy(super().get_state_dict(model, unwrap))

    @property
    def _parts(self) -> tuple[nn.Module, list[Any], list[Any]]:
        return nn.ModuleList(self._models), [*self._optimizers], [*self._schedulers, self.scaler]

    def save_state(self, *args: Any, **kwargs: Any) -> Any:
        directory = super().save_state(*args, **kwargs)
        _ranks.write(directory, _ranks.own_state(*self._parts))
        return directory

    def load_state(self, *args: Any, **kwargs: Any) -> None:
        models, optimizers, companions = self._parts
        own = None

        def find_own_state(_: Any, directory: str) -> None:
            nonlocal own
            if (own := _ranks.read(directory, models)) is not None:
                self._optimizers.clear()  # or Accelerate would load rank 0's state into them

        try:
            with self.register_load_state_pre_hook(find_own_state):
                super().load_state(*args, **kwargs)
        finally:
            self._optimizers[:] = optimizers
        if own is not None:
            _ranks.restore(own, models, optimizers, companions)
