"""Ready plants."""
