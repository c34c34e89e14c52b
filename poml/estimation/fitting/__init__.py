"""Cross-fitting: the folds, the bridges that are fitted in each, and their scores on the held-out episodes."""
