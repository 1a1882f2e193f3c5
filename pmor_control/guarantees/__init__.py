"""Supplies, the dissipation inequality, the search for X, proofs and certificates."""
