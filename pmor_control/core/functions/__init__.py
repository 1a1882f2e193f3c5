"""Functions of the parameters: bases, fits and the affine form."""
