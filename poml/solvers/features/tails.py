"""Gives compressed columns their plain linear terms back.

A heavy-tailed column is compressed, so that a few rows do not rule the kernel and the network. But a column such as
past spending often acts linearly, and no sum of bounded curves follows a line far out.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from poml.bases.chunks import in_chunks
from poml.bases.modules import Affine, Chain
from poml.bases.shapes import Uncompressed
from poml.sampling import Batch
from poml.sampling.summaries import effective_size
from poml.solvers.features.containers import Features, Inputs
from poml.solvers.features.factors import encoded_actions
from poml.solvers.features.regression import cross_moment, residuals, standardised, standardising

CLEAR = 3.0  # standard errors of a plain term's partial correlation, from which it is kept


@torch.no_grad()
def with_tails(features: Features, sample: Batch, outcomes: Tensor) -> Features:
    """Adds the plain terms that predict `outcomes` [n, k] to φ(O), and those that predict these terms to ψ(Z).

    A column whose tail is a few wild errors predicts nothing, and so stays compressed. The value bridge follows a plain
    term beyond the training range. The weights do not, as one far row would then outweigh all others.
    """
    observation, columns, terms = _with_plain_terms(features.observation, sample.observation, outcomes, sample)
    if not len(columns):
        return features
    limits = observation.scaler.limits  # the basis begins with this same scaler, so it stops clipping those columns
    if limits is not None:
        limits[0, columns], limits[1, columns] = -math.inf, math.inf
    proxy, _, _ = _with_plain_terms(features.proxy, sample.proxy, terms, sample)
    return replace(features, observation=observation, proxy=proxy)


def _with_plain_terms(inputs: Inputs, matrix: Tensor, targets: Tensor, sample: Batch) -> tuple[Inputs, Tensor, Tensor]:
    """One side's features with its useful plain terms, the numbers [t] of their columns, and their values [n, t]."""
    heavy = inputs.scaler.heavy
    if heavy is None:
        return inputs, sample.row[:0], targets[:, :0]
    read = in_chunks(inputs.basis.scaler, matrix, rows=sample.row)
    terms = Uncompressed(inputs.scaled_from + heavy)(read).float()

    controls = torch.cat([inputs.lines()(read), encoded_actions(sample)], 1)
    new_terms = standardised(residuals(controls, terms, sample.weight), sample.weight)
    unexplained = standardised(residuals(controls, targets, sample.weight), sample.weight)
    correlations = cross_moment(new_terms, unexplained, sample.weight).abs().amax(1)
    is_useful = correlations * math.sqrt(effective_size(sample.weight)) > CLEAR
    columns, terms = heavy[is_useful], terms[:, is_useful]
    if len(columns):
        plain = Chain([Uncompressed(inputs.scaled_from + columns), Affine(standardising(terms, sample.weight))])
        inputs = inputs.with_map("tails", plain, len(columns))
    return inputs, columns, terms
