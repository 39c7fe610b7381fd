"""A second device, on a machine that has only a CPU."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = "xpu"
MAY_MIX = ("copy_", "_has_compatible_shallow_copy_type")


def is_moved(tensor):
    return vars(tensor).get("_is_moved", False)


class SecondDevice(TorchFunctionMode):
    """Within it, a tensor sent to `DEVICE` stays on the CPU but is marked, and may not meet unmarked ones."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        # An index may stay behind, as may a scalar, and a copy's memo is no operand.
        operands = args[::2] if name in ("__getitem__", "__setitem__", "__deepcopy__") else (args, kwargs)
        tensors = [leaf for leaf in tree_leaves(operands) if torch.is_tensor(leaf)]
        moved = any(map(is_moved, tensors))
        if func == torch.Tensor.device.__get__:
            return torch.device(DEVICE if moved else "cpu")
        if func == torch.Tensor.is_cpu.__get__:
            return not moved
        if name in ("to", "cpu"):
            return self._converted(*args, **kwargs) if name == "to" else self._converted(*args, "cpu")
        if moved and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise RuntimeError("numpy cannot read a tensor on another device")
        if moved and name not in MAY_MIX and any(each.ndim and not is_moved(each) for each in tensors):
            raise RuntimeError(f"{name} got tensors on two devices")
        if device := kwargs.get("device"):
            moved, kwargs["device"] = str(device) == DEVICE, "cpu"
        for leaf in tree_leaves(result := func(*args, **kwargs)):
            if torch.is_tensor(leaf) and name not in MAY_MIX:
                leaf._is_moved = moved
        return result

    def _converted(self, tensor, *args, copy=False, **kwargs):
        moved, dtype = is_moved(tensor), tensor.dtype
        for each in (*args, *kwargs.values()):
            if torch.is_tensor(each):
                moved, dtype = is_moved(each), each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device):
                moved = str(each) == DEVICE
        result = tensor.to(dtype, copy=copy or moved != is_moved(tensor))
        result._is_moved = moved
        return result
