"""A module whose plain numbers are part of its state."""

import copy
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn


class ModuleWithConstants(nn.Module):
    """Keeps the attributes that `CONSTANTS` names in `state_dict()`, under their own names.

    A number stays a Python number, which is exact in any dtype and on any device. A tensor becomes a buffer.
    A state that lacks a number loads all the same, and leaves it as it is.
    """

    CONSTANTS: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.CONSTANTS:
            self.__dict__.pop(name, None)
            self._buffers.pop(name, None)
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
                return
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the value of a constant that is part of a graph, which torch would refuse."""
        for buffer in self._buffers.values():
            if buffer is not None and not buffer.is_leaf:
                memo.setdefault(id(buffer), buffer.detach().clone())
        memo[id(self)] = other = object.__new__(type(self))
        other.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return other

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self.CONSTANTS:
            if isinstance(value := self.__dict__.get(name), Real):
                destination[prefix + name] = torch.tensor(float(value), dtype=torch.float64)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in self.CONSTANTS:
            key = prefix + name
            if key in state_dict and name not in self._parameters:
                value = state_dict[key]
                setattr(self, name, value.clone() if value.ndim else float(state_dict.pop(key)))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
