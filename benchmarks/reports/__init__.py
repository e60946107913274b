"""The parts of `python -m benchmarks`. Each prints tables of docs/benchmarks.md."""
