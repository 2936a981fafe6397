"""Sparse linear algebra on the host, from products that the device makes."""
