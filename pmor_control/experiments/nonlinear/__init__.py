"""Steady-state samples of nonlinear plants, simulated or recorded."""
