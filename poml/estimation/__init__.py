"""Cross-fitting, scores, intervals, diagnostics, tuning and results."""
