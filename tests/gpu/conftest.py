import pytest
import torch

from torch_pdopt import _device


@pytest.fixture
def device(monkeypatch):
    """A GPU; or without one the CPU, sent down the code path that a GPU takes."""
    if not torch.cuda.is_available():
        monkeypatch.setattr(_device, "on_host", lambda device: False)
        return "cpu"
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    return "cuda"
