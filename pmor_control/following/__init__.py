"""Follow a plant by its own output: samples, copies in pieces, grids and the last check."""
