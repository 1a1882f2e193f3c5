"""Ready plants."""

from .linear import heated_plate, rlc_ladder, spring_chain, synthetic

__all__ = ["heated_plate", "rlc_ladder", "spring_chain", "synthetic"]
