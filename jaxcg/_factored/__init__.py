"""A descent under a sparse factor. The device makes its passes, and the host its directions."""
