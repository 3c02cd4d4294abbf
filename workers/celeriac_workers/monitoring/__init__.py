"""Flower and Prometheus."""
