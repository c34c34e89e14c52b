"""Run folders, TensorBoard, checkpoints, the cache and reports."""
