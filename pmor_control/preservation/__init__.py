"""Storage functions X(p), gains G(p) and certificates."""
