"""``--optimizer module:name``: the user's own optimizer, with what the loop asks of ours."""

import contextlib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator

import torch
from torch import nn

import torch_pdopt as pdopt

_OF_A_GRAPH = ("topology", "links", "timeout")


def is_named_by(optimizer: str) -> bool:
    return ":" in optimizer


def factory(optimizer: str) -> Callable[..., torch.optim.Optimizer]:
    module, _, name = optimizer.partition(":")
    if "" not in sys.path:  # A script's own directory is there, but not the working one.
        sys.path.append("")
    try:
        found = getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"--optimizer {optimizer} cannot be imported ({cause})") from error
    if not callable(found):
        raise ValueError(f"--optimizer {optimizer} is neither a class nor a function")
    return found


def keywords(optimizer: str) -> list[str]:
    """Those that it names. One that takes any keyword also gets those of ``Neighbors``."""
    parameters = inspect.signature(factory(optimizer)).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [*parameters, *(_OF_A_GRAPH if takes_any else ())]


class OwnConsensus:
    """Finds the optimizer's ``Neighbors`` among its attributes, and counts what they send."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        self._params = list(model.parameters())
        attributes = vars(optimizer).values()
        self.neighbors = [each for each in attributes if isinstance(each, pdopt.agents.Neighbors)]
        self.stats = self

    @property
    def bytes_sent(self) -> int:
        return sum(each.stats.bytes_sent for each in self.neighbors)

    @bytes_sent.setter
    def bytes_sent(self, total: int) -> None:
        if self.neighbors:
            self.neighbors[0].stats.bytes_sent += total - self.bytes_sent

    @contextlib.contextmanager
    def averaged(self, model: nn.Module) -> Iterator[None]:
        statistics = [buffer for buffer in model.buffers() if buffer.is_floating_point()]
        tensors = [tensor.data for tensor in (*self._params, *statistics)]
        originals = [tensor.clone() for tensor in tensors]
        pdopt.agents.average_(tensors)
        try:
            yield
        finally:
            for tensor, original in zip(tensors, originals, strict=True):
                tensor.copy_(original)

    def consensus_error(self) -> float:
        # parameters_to_vector refuses weights that are channels_last.
        own = torch.cat([param.detach().flatten() for param in self._params])
        mean = own.clone()
        pdopt.agents.average_([mean])
        distances = pdopt.agents.gather(float((own - mean).square().sum()), data_only=True)
        return sum(distances) / len(distances)

    def eval(self) -> None:
        """The parameters hold the iterate, and ``Neighbors`` finishes what it has in flight."""

    train = close = synchronize = eval
