import gc
import os

import pytest
import torch
from hypothesis import settings
from support.datasets import folder, idx, sandbox  # noqa: F401
from support.nccl_rules import NcclRulesTransport
from torch.utils import _python_dispatch

from torch_pdopt._transport import in_process
from torch_pdopt._transport.in_process import InProcessTransport

torch.set_num_threads(1)
# Each simulated rank is a new thread, for which oneDNN would build all its kernels again.
torch.backends.mkldnn.enabled = False
# Otherwise each worker builds and loads a trial program for each of the CPU's instruction sets.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all of torch


@pytest.fixture(autouse=True)
def dispatch_mode_flags(monkeypatch):
    """Simulated ranks leave their modes out of order. If these stay set, nothing compiles."""
    for name, value in vars(_python_dispatch).items():
        if name.startswith("_is_in_") and isinstance(value, bool):
            monkeypatch.setattr(_python_dispatch, name, value)


@pytest.fixture
def traced_only():
    """``compile=True`` traces and functionalises its kernels, but generates no C++ for them."""
    with torch.compiler.set_stance(force_backend="aot_eager"):
        yield


@pytest.fixture
def nccl_rules(monkeypatch):
    """Holds the test's ``simulate`` calls to NCCL's matching rules, which are the stricter."""
    monkeypatch.setattr(in_process, "InProcessTransport", NcclRulesTransport)


@pytest.fixture(params=["gloo-rules", "nccl-rules"])
def either_transport(request, nccl_rules, monkeypatch):
    """Runs the test's ``simulate`` calls once with gloo's matching rules and once with NCCL's."""
    if request.param == "gloo-rules":
        monkeypatch.setattr(in_process, "InProcessTransport", InProcessTransport)
