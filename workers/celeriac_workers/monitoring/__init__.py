"""Flower and Prometheus, and the account of a run that Flower and the command line both give."""
