"""The interior-point method for large constraints, after Wächter and Biegler (2006)."""
