"""The texts and registries that several benchmarks share."""
