"""The covariance of a solution, the errors of derived quantities, and the end of a profile."""
