"""A fitted Bayesian model: its terms, predictions, draws and CP summary. It knows nothing of how it was fitted."""
