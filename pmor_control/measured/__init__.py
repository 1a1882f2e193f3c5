"""The paper's data-driven method: from steady states to a rational model."""
