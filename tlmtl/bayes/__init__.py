"""The Gibbs sampler behind `BayesianTensorLSSVR`, and the posterior that it gives.

`priors` states the model, `sweep` lists the conditionals, `chain` runs them, and `fit` runs the whole. Every solve of
a sweep runs on the active backend. Random numbers are drawn in NumPy, so a seed means the same on each.
"""
