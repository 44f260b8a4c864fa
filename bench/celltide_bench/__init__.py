"""Benchmarks, their peers, and the report."""

import celltide  # noqa: F401  (it keeps this package's old module paths importing)
