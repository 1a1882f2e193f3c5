"""Turn what the user brings into one checked affine form."""
