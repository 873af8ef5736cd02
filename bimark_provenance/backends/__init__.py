"""The engines, which run a model and apply the watermark while it samples.

``transformers/``, ``llama_cpp/`` and ``vllm/`` each implement ``base.Backend``, and none imports
another. They share ``loading/``, which finds a model's files and tokenizer, and ``step/``.
"""
