"""The Bayesian model: its design, its terms and their priors. `priors` states it in symbols."""
