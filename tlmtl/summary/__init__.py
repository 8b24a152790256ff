"""What a fit says of itself: its measures, diagnostics, warnings and summary."""
