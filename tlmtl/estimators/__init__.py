"""The estimators, which join the labelled data to the solvers."""
