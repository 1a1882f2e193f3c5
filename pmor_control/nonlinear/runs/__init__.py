"""Simulations and recordings of a nonlinear plant under a generator."""
