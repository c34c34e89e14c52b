"""A user's encoder of the past steps. Its features join the proxy, beside the past steps themselves."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.layers import WithPast
from poml.bases.modules import Chain
from poml.bases.scaling import SAMPLE, Scaler
from poml.data.roles import PAST, Layout
from poml.errors import require
from poml.estimation.fitting.column_encoders import FEATURES, ColumnEncoder, fit_encoder, new_module
from poml.sampling import Batch
from poml.sampling.subsets import in_episodes, subsample
from poml.solvers.context import Context


def with_encoded_past(
    given: Any, batch: Batch, layout: Layout, learned_from: Tensor, context: Context
) -> tuple[Batch, Layout, nn.Module]:
    """Fits the encoder on the episodes `learned_from`, and puts its features in front of the proxy's columns.

    That happens once the roles are chosen, so it reads only what is a valid proxy.

    Returns:
        The batch and its layout with those features, and the module that gives them from the proxy without them.
    """
    past, train = batch.proxy_past, in_episodes(batch, learned_from)
    require(past.flags, "The proxy has no past steps, so there is none to encode. Remove the encoder `past`.")
    scaler = Scaler.fit(batch.proxy[subsample(train, SAMPLE).row])

    def reader() -> nn.Module:
        return Chain([scaler, WithPast(None, new_module(given, list(past.shape)), past.columns, past.flags)])

    frame = pd.DataFrame(batch.proxy.cpu().numpy())
    encoder = ColumnEncoder.of(PAST, "proxies", frame, reader, 0, batch.row.device)
    module, features = fit_encoder(encoder, frame, train, context)
    layout = layout.with_encoded_past(FEATURES)
    proxy = torch.cat([features.to(batch.proxy), batch.proxy], 1)
    return replace(batch, proxy=proxy, proxy_past=layout.pasts()[1]), layout, module
