"""Functions of the parameters, held as data."""
