"""Read frequency responses from Touchstone files, universal files and tables."""
