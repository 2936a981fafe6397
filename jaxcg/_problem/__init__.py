"""The objective: a function to minimise, or residuals to fit."""
