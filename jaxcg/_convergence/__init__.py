"""The loop, and what happens where a descent stalls: the convergence check, or a restart."""
