"""The benchmarks of Yu and Schaeffer (arXiv:2512.17884). Internal; see ``rrff reproduce``."""
