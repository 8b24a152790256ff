"""The maths: arrays and integer codes in, factors out. Nothing here knows a label."""
