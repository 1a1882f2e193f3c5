"""Evaluate members from small arrays, without the plant."""
