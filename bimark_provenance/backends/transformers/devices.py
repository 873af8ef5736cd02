"""Where a model's inputs belong."""

from __future__ import annotations

from typing import Any


def input_device(model: Any) -> Any:
    """The model's device. If its first layer is offloaded, its hooks fetch inputs from the CPU."""
    return "cpu" if model.device.type == "meta" else model.device
