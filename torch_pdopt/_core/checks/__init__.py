"""The checks on what the caller passes in, and on what surrounds the optimizer."""
