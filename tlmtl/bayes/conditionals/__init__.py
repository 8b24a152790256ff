"""The conditionals of the Gibbs sampler. Each takes the state and a generator, and keeps the residual up to date."""
