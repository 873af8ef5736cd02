"""One step of sampling, shared by the engines: mask, shape, mark and draw.

Every engine marks and samples through ``host.py``, which needs numpy and no torch. ``logits.py``
hands it CPU tensors as views. From a GPU, ``device.py`` fetches only the tokens that survive
truncation, and marks longer rows where they are.
"""
