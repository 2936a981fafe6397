"""Vector algebra, checks and what the compiler needs. It knows nothing of minimising."""
