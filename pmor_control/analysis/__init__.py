"""Errors and plots."""
