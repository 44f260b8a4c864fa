"""Benchmarks, their peers, and the report."""
