"""Compiles a kernel for an H100 on a machine that has no GPU. It needs a CUDA build of torch.

Inductor gets tensors without memory, and stand-ins for the device's properties. It is stopped
once it has written its Triton kernels, and those are compiled down to ``sm_90`` machine code.
"""

import copy
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch._dynamo.device_interface import CudaInterface
from torch._inductor import graph
from torch._inductor.codecache import PyCodeCache
from torch._subclasses import FakeTensorMode
from torch.utils._pytree import tree_map

from torch_pdopt import _device
from torch_pdopt._exchange.trade import Trade

_H100 = SimpleNamespace(
    name="NVIDIA H100",
    gcnArchName="NVIDIA H100",
    major=9,
    minor=0,
    multi_processor_count=132,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=80 << 30,
    L2_cache_size=50 << 20,
)
_WITHOUT_RUNNING = {
    "fx_graph_cache": False,
    "compile_threads": 1,
    "joint_graph_constant_folding": False,
}
_KERNEL = re.compile(r"async_compile\.triton\('(\w+)', '''(.*?)'''", re.DOTALL)
_compile = _device.compiled.__wrapped__


class Cost(NamedTuple):
    bytes: int
    """Read and written, by the compiler's own estimate."""
    kernels: int


class _Written(BaseException):
    """Carries Inductor's code out past its own handlers."""


def _stop_with_the_code(lowering: Any) -> None:
    code = lowering.codegen()[0].value
    raise _Written(code, lowering.count_bytes()[0])


@contextmanager
def _an_h100() -> Iterator[None]:
    from triton.backends.compiler import GPUTarget
    from triton.runtime.driver import driver

    answers: Any = {
        "get_device_properties": lambda device=None: _H100,
        "get_device_capability": lambda device=None: (9, 0),
        "current_device": lambda: 0,
    }
    of_interface: Any = {
        "get_device_properties": staticmethod(answers["get_device_properties"]),
        "current_device": staticmethod(answers["current_device"]),
    }
    with_bfloat16 = staticmethod(lambda including_emulation=True: True)
    stand_in = SimpleNamespace(get_current_target=lambda: GPUTarget("cuda", 90, 32))
    with ExitStack() as stack:
        for each in (
            patch.multiple(torch.cuda, **answers),
            patch.multiple(CudaInterface, **of_interface, is_bf16_supported=with_bfloat16),
            patch.multiple(CudaInterface.Worker, **of_interface),
            patch.object(type(driver), "active", stand_in),
            patch("torch._inductor.runtime.triton_helpers.set_driver_to_gpu", lambda: None),
            patch("torch._inductor.scheduler.has_triton", lambda: True),
            patch.object(graph.GraphLowering, "compile_to_module", _stop_with_the_code),
            torch._inductor.config.patch(_WITHOUT_RUNNING),
            torch._functorch.config.patch(enable_autograd_cache=False),
        ):
            stack.enter_context(each)
        yield


def _on_the_gpu(arguments: Any) -> Any:
    twins: dict[int, Tensor] = {}

    def twin(value: Any) -> Any:
        if isinstance(value, Trade):
            trade = copy.copy(value)
            vars(trade).update(tree_map(twin, vars(value)))
            return trade
        if isinstance(value, Tensor) and id(value) not in twins:
            layout = value.shape, value.stride()
            twins[id(value)] = torch.empty_strided(*layout, dtype=value.dtype, device="cuda:0")
        return twins.get(id(value), value)

    with FakeTensorMode():
        return tree_map(twin, arguments)


def cost(kernel: Callable[..., Any], options: tuple[Any, ...], arguments: Any) -> Cost:
    """Of ``_device.compiled(kernel, *options)(*arguments)``. Raises if that does not compile."""
    torch._dynamo.reset()
    with _an_h100():
        try:
            _compile(kernel, *options)(*_on_the_gpu(arguments))
        except _Written as written:
            code, moved = written.args
        else:
            raise RuntimeError(f"{kernel.__name__} ran without being compiled")
        kernels = _KERNEL.findall(code)
        for name, source in kernels:
            getattr(PyCodeCache.load(source), name).precompile(warm_cache_only=True)
    return Cost(moved, len(kernels))
