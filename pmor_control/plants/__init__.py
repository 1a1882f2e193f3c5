"""What the user brings becomes one checked plant, and a model of moderate size."""
