"""Connectomes and weight matrices."""

from stimtrain.files.wiring.connectome import Wiring, read_wiring

__all__ = ["Wiring", "read_wiring"]
