"""What comes after a fit: its covariance, derived errors and report."""
