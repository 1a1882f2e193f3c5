"""Numerical linear algebra on one system: solves, modes, balancing and norms."""
