"""The archive of a family, and readers of matrices and recordings."""
