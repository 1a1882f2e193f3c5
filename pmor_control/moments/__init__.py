"""Signal generators, exact moments, and the model that has a given moment."""
