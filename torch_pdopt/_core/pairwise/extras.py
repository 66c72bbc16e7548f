"""The saved form of the pairwise state that belongs to no parameter."""

from typing import Any, NamedTuple, Self

from torch_pdopt._plain import dumps, loads


class Extras(NamedTuple):
    """The defaults stand for what older formats lack."""

    layout: int
    """A digest of the shared parameters."""
    chunking: int | None = None
    """A digest of how they travel."""
    packing: int = 1
    signals: Any = None
    """The state of each ``SignalMeter``."""
    delayed: dict[str, Any] | None = None
    """The rounds in flight."""

    def state_dict(self) -> dict[str, Any]:
        # torch.distributed.checkpoint refuses a key that an older checkpoint lacks. So all of this
        # is one opaque value, under a key that used to hold the layout's digest alone.
        return {"layout": dumps(self._asdict())}

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any]) -> Self:
        is_opaque = isinstance(saved["layout"], bytes)
        fields = loads(saved["layout"]) if is_opaque else saved
        return cls(**{name: fields[name] for name in cls._fields if name in fields})
