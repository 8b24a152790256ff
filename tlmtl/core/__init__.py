"""What both solvers stand on: observations, the CP core, sums over rows, and conjugate gradients."""
