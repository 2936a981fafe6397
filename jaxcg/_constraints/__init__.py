"""Constraints, by an augmented Lagrangian around the descent, which knows nothing of them."""
