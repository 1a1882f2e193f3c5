"""Fit the nonlinear moment kappa(omega, p)."""
