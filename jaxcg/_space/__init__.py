"""Where the unknowns may lie: anywhere, in a box, or on manifolds."""
