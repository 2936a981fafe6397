"""The inner loop: conjugate gradients under a line search."""
