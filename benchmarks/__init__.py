"""Benchmarks. They check answers and report ratios, and never fail on a time."""
