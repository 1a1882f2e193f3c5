"""Simulate, record and read input-output data."""
