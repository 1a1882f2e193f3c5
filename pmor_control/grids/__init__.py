"""A factory made from models at operating points."""
