"""The abstraction of a state estimate that moves by Gaussian steps."""
