"""The paper's solver: arrays and integer codes in, factors out."""
