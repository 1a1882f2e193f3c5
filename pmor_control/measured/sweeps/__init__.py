"""Families from frequency responses, whose poles and residues are functions of the parameters."""
