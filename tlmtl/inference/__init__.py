"""Variational Bayes for the model in `tlmtl.model`.

`state` has the objective and one sweep, `ascent` repeats that, and `fit` runs the whole. Products with Φ and all
factorisations run on the active backend.
"""
