"""The measurements behind docs/benchmarks.md. The README here says how to run them."""
