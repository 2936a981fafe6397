"""The line search: scalars in, a verdict and the next trial out."""
