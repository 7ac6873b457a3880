"""Benchmarks beside the peers. Run `python -m validation.bench --help`."""
