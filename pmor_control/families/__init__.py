"""Families and their members. They evaluate, and never fit."""
