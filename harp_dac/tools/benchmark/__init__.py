"""This package holds the benchmarks of `harp_dac.bench`, and their reference implementations."""
