"""What differs between the versions of torch that we support, and each private API that we use.

The ``torch._foreach_*`` operators, on which ``torch.optim`` itself is built, are used directly.
"""

import functools
import inspect
import traceback
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch._C._distributed_c10d import AllgatherOptions as AllgatherOptions
from torch.distributed.distributed_c10d import _abort_process_group

never_compiled = torch._disable_dynamo
profiler_is_on = torch.autograd._profiler_enabled
without_autocast = torch._C._DisableAutocast
abort_process_groups = _abort_process_group


def compile_kernel(kernel: Callable[..., Any], variants: int, **options: Any) -> Callable[..., Any]:
    """``torch.compile``, with room for that many variants."""
    if "recompile_limit" in inspect.signature(torch.compile).parameters:
        return torch.compile(kernel, recompile_limit=variants, **options)  # type: ignore[call-overload]
    compiled = torch.compile(kernel, **options)

    @functools.wraps(kernel)
    def run(*arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            return kernel(*arguments)
        with torch._dynamo.config.patch(recompile_limit=variants):
            return compiled(*arguments)

    return run


def keep_device_guard_in_this_thread() -> None:
    """Without a GPU, torch 2.11 keeps a stand-in for CUDA in the first thread that compiles.

    If that thread ends, the next compilation crashes the process.
    """
    getattr(torch._C, "_ensureCUDADeviceGuardSet", lambda: None)()


def local_shard(tensor: Tensor) -> Tensor:
    """The part of a tensor that this rank holds: all of it, unless it is a ``DTensor``.

    Unlike ``to_local()``, it is the same object every time.
    """
    return getattr(tensor, "_local_tensor", tensor)


def version_of(tensor: Tensor) -> int:
    return tensor._version


def post_backward_callback(callback: Callable[[], None]) -> None:
    """Run it if the present backward pass reaches its end."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def backward_pass_id() -> int:
    """It is −1 outside one. A reentrant checkpoint runs a pass of its own."""
    return torch._C._current_graph_task_id()


def is_in_backward_node() -> bool:
    """False outside a backward pass, and in the callbacks that end one."""
    return torch._C._current_autograd_node() is not None


def backend_of(group: Any, device_type: str) -> Any:
    return group._get_backend(torch.device(device_type))


def timeout_of(backend: Any) -> timedelta:
    options = getattr(backend, "options", None)  # MPI's backend has none
    return dist.default_pg_timeout if options is None else options._timeout


def set_timeout(backend: Any, timeout: timedelta) -> None:
    (getattr(backend, "set_timeout", None) or backend._set_default_timeout)(timeout)


def load_hooks(optimizer: torch.optim.Optimizer) -> tuple[Iterable[Any], Iterable[Any]]:
    """Those to run before and after ``load_state_dict``."""
    before = optimizer._optimizer_load_state_dict_pre_hooks
    return before.values(), optimizer._optimizer_load_state_dict_post_hooks.values()


def callers() -> list[str]:
    """The qualified name of each function on the call stack, innermost first."""
    return [frame.f_code.co_qualname for frame, _ in traceback.walk_stack(inspect.currentframe())]


def is_loading_full_state() -> bool:
    """Whether ``set_optimizer_state_dict`` is asking for a template. Only the call stack tells."""
    return "_load_optim_state_dict" in callers()


def non_persistent_buffers(module: nn.Module) -> set[str]:
    return module._non_persistent_buffers_set


def names_ignored_by_ddp(module: nn.Module) -> Iterable[str]:
    return getattr(module, "_ddp_params_and_buffers_to_ignore", None) or ()


def is_ignored_by_ddp(tensor: Tensor) -> bool:
    return getattr(tensor, "_ddp_ignored", False)


def is_fully_sharded(module: nn.Module) -> bool:
    return hasattr(module, "_get_fsdp_state")


def is_flat_shard(param: Tensor) -> bool:
    """Whether it belongs to the original ``FullyShardedDataParallel``."""
    return hasattr(param, "_is_flat_param") or hasattr(param, "_fsdp_flattened")


def uncompiled(model: nn.Module) -> nn.Module:
    return getattr(model, "_orig_mod", model)
