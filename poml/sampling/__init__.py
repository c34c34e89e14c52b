"""Transitions as tensors, and the batches that a training loop draws from them."""

from poml.sampling.batch import Batch
from poml.sampling.sampler import Pair, Sampler

__all__ = ["Batch", "Pair", "Sampler"]
