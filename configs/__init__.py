"""Hydra configs, installed as poml.configs."""
