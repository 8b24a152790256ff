"""Choosing the kernel, gamma, rank and C by cross-validation, on coded observations."""
