"""A stand-in for a GPU, on which tensors that were left on the CPU show up.

All numbers stay on the CPU. A tensor that was sent to `cuda` has its storage tagged and reports that device,
and so does whatever is computed from it. It does not see into backward passes.
"""

import threading
import traceback
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU = torch.device("cuda", 0)
# These take tensors from both devices.
ACROSS = {
    "copy_",
    "data",
    "_has_compatible_shallow_copy_type",
    "expand_as",
    "view_as",
    "reshape_as",
    "set_",
}
INTERNAL = {"untyped_storage", "_typed_storage", "_parse_to"}


def is_on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return torch._C._has_storage(tensor) and hasattr(tensor.untyped_storage(), "is_on_gpu")


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class FakeGpu(TorchFunctionMode):
    def __init__(self, strays):
        super().__init__()
        self.strays = strays

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = func.__self__.__name__ if func.__name__ in ("__get__", "__set__") else func.__name__
        kwargs = dict(kwargs or {})
        if name in INTERNAL:
            return func(*args, **kwargs)
        inputs = tensors_in(args[0] if name == "__deepcopy__" else (args, kwargs))  # its memo is no operand
        any_on_gpu = any(map(is_on_gpu, inputs))
        if name in ("device", "is_cpu") and any_on_gpu:
            return GPU if name == "device" else False
        to_gpu = self._destination(name, args, kwargs)
        if to_gpu is not None:
            args = [torch.device("cpu") if isinstance(arg, str | torch.device) else arg for arg in args]
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
        elif (
            any_on_gpu and name not in ACROSS and not kwargs.get("force") and self._mixes(name, args, inputs)
        ):
            frames = [f for f in traceback.extract_stack()[:-1] if "site-packages" not in f.filename]
            self.strays.add(
                " < ".join([name, *(f"{Path(f.filename).name}:{f.lineno}" for f in frames[:-9:-1])])
            )
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and to_gpu not in (None, is_on_gpu(result)):
            result = result.clone()  # a move makes a copy
        if any_on_gpu and name not in ACROSS if to_gpu is None else to_gpu:
            for tensor in filter(torch._C._has_storage, tensors_in(result)):
                if not any(tensor is given for given in inputs):
                    tensor.untyped_storage().is_on_gpu = True
        return result

    def _destination(self, name, args, kwargs):
        """Whether a call that names a device names the GPU, or None for any other call."""
        if name == "cpu":
            return False
        if name.startswith("new_") and not kwargs.get("device"):
            return is_on_gpu(args[0])
        for place in (kwargs.get("device"), *(args[1:2] if name in ("to", "type_as") else ())):
            if isinstance(place, str | torch.device | Tensor):
                return is_on_gpu(place) if isinstance(place, Tensor) else torch.device(place).type == "cuda"
        return None

    def _mixes(self, name, args, inputs):
        """Whether torch would refuse the call. It lets scalars, and the indices of a GPU's tensor, pass."""
        if name in ("__getitem__", "__setitem__"):
            indices = [index for index in tensors_in(args[1]) if index.ndim]
            if not is_on_gpu(args[0]) and any(map(is_on_gpu, indices)):
                return True
            has_array_index = indices or any(hasattr(i, "__len__") for i in tree_leaves(args[1]))
            inputs = [args[0], *tensors_in(args[2:])] if has_array_index else []  # or else it is a copy
            return len({is_on_gpu(tensor) for tensor in inputs if tensor.ndim}) > 1
        return name in ("numpy", "__array__") or any(t.ndim and not is_on_gpu(t) for t in inputs)


@contextmanager
def fake_gpu():
    """Yield the set of the calls, in any thread, that would have failed for a tensor on the wrong device."""
    strays, run = set(), threading.Thread.run

    def run_on_gpu(thread):
        with FakeGpu(strays):
            run(thread)

    with (
        mock.patch.object(torch.cuda, "device_count", return_value=1),
        mock.patch.object(threading.Thread, "run", run_on_gpu),
        FakeGpu(strays),
    ):
        yield strays
