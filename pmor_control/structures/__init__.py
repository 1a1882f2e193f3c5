"""Large symmetric plants, as finite elements give them: Cholesky factors and Galerkin models."""
