"""The benchmarks of `harp_dac.bench`, and their reference implementations."""
