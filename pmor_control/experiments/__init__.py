"""Recordings, their tones, and batches of cached simulations."""
