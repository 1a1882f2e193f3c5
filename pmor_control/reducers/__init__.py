"""The public reducers, which join the other layers."""
