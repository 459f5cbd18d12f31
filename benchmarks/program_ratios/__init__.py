"""The harness of benchmarks/programs/: ``python -m benchmarks programs --help``."""
