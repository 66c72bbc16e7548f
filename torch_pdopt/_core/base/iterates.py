"""What the parameters hold between two steps."""

from torch import Tensor

from torch_pdopt._core.state.bucket import Bucket, State


class Iterates:
    """In most methods that is the iterate ``x`` itself. ``overlapped.lookahead`` has the others."""

    def read(self, bucket: Bucket) -> Tensor:
        """A copy of ``x``."""
        return bucket.read()

    def point(self, param: Tensor) -> Tensor:
        """What the parameter holds while training."""
        return param

    def restore_points(self, state: State) -> None:
        """Put that back in the parameters, from a state that is being loaded."""
