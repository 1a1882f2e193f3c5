"""The paper's model-based method: Pi(p) by a series or by basis functions."""
