"""What happens where a descent stalls: the convergence check, or a restart in another scaling."""
