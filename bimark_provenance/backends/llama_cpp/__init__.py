"""Run GGUF models on llama.cpp, with a decode loop of our own. It needs no torch.

One thread for each model calls ``llama_decode`` (``scheduler``), and callers sample and mark in
their own threads (``decoding``). A sequence keeps its own tokens, so ``cache`` may evict any
sequence and read it again later. Only ``native`` holds pointers into the library.
"""
