"""One web page on what a model has learned and how well it predicts."""
