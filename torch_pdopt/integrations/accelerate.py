"""Train with Hugging Face Accelerate on several ranks, without DDP's all-reduce."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from accelerate import Accelerator
from torch import Tensor, nn

from torch_pdopt._exchange import collectives
from torch_pdopt._plain import plain
from torch_pdopt.checkpoint import _files
from torch_pdopt.integrations import _ranks

__all__ = ["DecentralizedAccelerator"]


class DecentralizedAccelerator(Accelerator):
    """An ``Accelerator`` that leaves the model unwrapped.

    ``get_state_dict``, ``save_model`` and ``save_state`` give the mean model, so all ranks must
    call them. ``save_state`` adds a file for each rank, so that ``load_state`` continues exactly.
    Its hooks see the mean model.
    """

    def prepare_model(
        self, model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
    ) -> nn.Module:
        # evaluation_mode places the model and applies autocast, but does not wrap it.
        model = super().prepare_model(model, device_placement, evaluation_mode=True)
        if not evaluation_mode:
            hook = getattr(self.ddp_handler, "comm_hook", "no")
            _ranks.warn_of_dropped({"comm_hook": getattr(hook, "value", hook) != "no"})
            _ranks.share_constants(model)
            self._attach(self._optimizers)
        return model

    def prepare_optimizer(self, optimizer: Any, device_placement: bool | None = None) -> Any:
        _ranks.require_decentralized(optimizer, "DecentralizedAccelerator")
        self._attach([optimizer])
        # The state follows the parameters by itself, without the copy that Accelerate would make.
        return super().prepare_optimizer(optimizer, device_placement=False)

    def _attach(self, optimizers: list[Any]) -> None:
        for model in self._models or [nn.Module()]:
            _ranks.attach(model, optimizers)

    @contextmanager
    def no_sync(self, model: nn.Module) -> Iterator[None]:
        with _ranks.no_sync(self._optimizers):
            yield

    def join_uneven_inputs(self, *args: Any, **kwargs: Any) -> Any:
        if self.multi_device:  # elsewhere Accelerate does nothing, and says so
            raise ValueError(
                "join_uneven_inputs needs DDP; every rank must step equally often, so keep "
                "even_batches=True or use data.ShareSampler"
            )
        return super().join_uneven_inputs(*args, **kwargs)

    def get_state_dict(self, model: nn.Module, unwrap: bool = True) -> dict[str, Any]:
        read = partial(super().get_state_dict, model, unwrap)
        return _ranks.mean_state(model, self._optimizers, read)

    def save_model(self, model: nn.Module, *args: Any, **kwargs: Any) -> None:
        with _ranks.mean_model(model, self._optimizers):
            super().save_model(model, *args, **kwargs)

    @property
    def _parts(self) -> tuple[nn.Module, list[Any], list[Any]]:
        return nn.ModuleList(self._models), [*self._optimizers], [*self._schedulers, self.scaler]

    def save_state(self, *args: Any, **kwargs: Any) -> Any:
        models, optimizers, _ = self._parts
        with _ranks.mean_model(models, optimizers), _ranks.states_without_copy(optimizers):
            directory = super().save_state(*args, **kwargs)
        registered = _files.dumps([plain(each.state_dict()) for each in self._custom_objects])
        own = {**_ranks.own_state(*self._parts), "registered": _ranks.to_tensor(registered)}
        _ranks.write(directory, own)
        return directory

    def load_state(self, input_dir: Any = None, load_kwargs: Any = None, **kwargs: Any) -> None:
        models, optimizers, companions = self._parts
        own = None

        def find_own_state(_: Any, directory: str) -> None:
            nonlocal own
            if (own := _ranks.read(directory, models)) is not None:
                self._optimizers.clear()  # or Accelerate would load rank 0's state into them

        try:
            with self.register_load_state_pre_hook(find_own_state):
                super().load_state(input_dir, load_kwargs, **kwargs)
        finally:
            self._optimizers[:] = optimizers
        if own is not None:
            _ranks.restore(own, models, optimizers, companions)
        if own is not None and "registered" in own:
            weights_only = (load_kwargs or {}).get("weights_only") is not False
            self._load_registered(own["registered"], weights_only)

    def _load_registered(self, saved: Tensor, weights_only: bool) -> None:
        with collectives.raise_on_all_ranks(_ranks.everyone()):
            try:
                states = _ranks.from_tensor(saved, weights_only)
            except pickle.UnpicklingError as error:
                raise ValueError(
                    "the state of a registered object holds more than tensors and plain data; "
                    "allow its classes with torch.serialization.add_safe_globals, or if you trust "
                    'the checkpoint, pass load_kwargs={"weights_only": False}'
                ) from error
        for each, state in zip(self._custom_objects, states, strict=True):
            each.load_state_dict(state)
