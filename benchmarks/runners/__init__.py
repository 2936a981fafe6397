"""The benchmarks, and the timing and the tables that they share."""
