"""One reader for each format of matrices, and what they share."""
