"""Count what leaves torch, which on a GPU is what leaves the device."""

import torch
from torch.overrides import TorchFunctionMode

_WAYS_OUT = ("cpu", "numpy", "tolist", "item", "__array__", "__int__", "__float__", "__bool__")


class TransferCounter(TorchFunctionMode):
    """Tensors deny being on the CPU. ``elements`` counts each one that gets out, once."""

    def __init__(self):
        super().__init__()
        self._out = {}

    @property
    def elements(self):
        return sum(tensor.numel() for tensor in self._out.values())

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function == torch.Tensor.is_cpu.__get__:
            return False
        name = getattr(function, "__name__", "")
        if name in _WAYS_OUT or (name == "to" and any(a == "cpu" for a in args if type(a) is str)):
            self._out[id(args[0])] = args[0]
        return function(*args, **kwargs or {})


def scattered(rows, size, survivors, seed=0):
    """Logits of which only the best in each row are left."""
    logits = torch.randn(rows, size, generator=torch.Generator().manual_seed(seed)) * 3
    return logits.masked_fill(logits < logits.topk(survivors).values[:, -1:], -torch.inf)
