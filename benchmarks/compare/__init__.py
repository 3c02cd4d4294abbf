"""Celeriac and its peers on the same jobs and the same model. Run `python -m benchmarks.compare --help`."""
