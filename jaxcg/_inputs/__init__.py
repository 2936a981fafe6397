"""The start, the bounds and the manifolds, as the user types them."""
