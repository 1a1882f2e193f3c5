"""Pi(p) and C Pi(p): exact, by series, by fit and from data."""
