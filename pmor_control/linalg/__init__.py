"""Matrix computations that know nothing of parameters."""
