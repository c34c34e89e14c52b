"""Pictures of the two bridges on some held-out rows, where the observation has one or two columns."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

PANEL = (4.4, 3.4)  # inches
NAMED_ACTIONS = 3  # the commonest get a colour or a panel of their own


def value_figure(observation: NDArray, value: NDArray, columns: list[str], step: int) -> Figure:
    """v(O) [n] by the observation [n, 1 or 2], whose columns have those names."""
    figure, [axes] = _panels(1, f"Value bridge at step {step}")
    if observation.shape[1] == 1:
        axes.scatter(observation[:, 0], value, s=6)
        axes.set(xlabel=columns[0], ylabel="v(O)")
    else:
        figure.colorbar(axes.scatter(observation[:, 0], observation[:, 1], c=value, s=10), ax=axes, label="v(O)")
        axes.set(xlabel=columns[0], ylabel=columns[1])
    return figure


def weight_figure(proxy: NDArray, weight: NDArray, action: NDArray, columns: list[str], step: int) -> Figure:
    """b_W(Z,A) [n] by the proxy's first columns [n, 1 or 2], and by the label of each row's action [n]."""
    labels, counts = np.unique(action, return_counts=True)
    commonest = sorted(labels[np.argsort(-counts, kind="stable")[:NAMED_ACTIONS]])
    title = f"Weight bridge at step {step}"
    if proxy.shape[1] == 1:
        figure, [axes] = _panels(1, title)
        others = ~np.isin(action, commonest)
        if others.any():
            axes.scatter(proxy[others, 0], weight[others], s=6, color="0.7", label="other actions")
        for label in commonest:
            axes.scatter(proxy[action == label, 0], weight[action == label], s=6, label=f"A = {label}")
        axes.set(xlabel=columns[0], ylabel="b_W(Z, A)")
        axes.legend(loc="upper right")
        return figure
    figure, all_axes = _panels(len(commonest), title)
    limit = np.quantile(np.abs(weight), 0.98) or 1.0
    for axes, label in zip(all_axes, commonest, strict=True):
        own = action == label
        points = axes.scatter(
            proxy[own, 0], proxy[own, 1], c=weight[own], s=10, cmap="coolwarm", vmin=-limit, vmax=limit
        )
        axes.set(xlabel=f"{columns[0]}, where A = {label}", ylabel=columns[1])
    figure.colorbar(points, ax=all_axes, label="b_W(Z, A)")
    return figure


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(PANEL[0] * count, PANEL[1]))
    figure.subplots_adjust(left=0.2 / count, right=0.94, bottom=0.15, top=0.9, wspace=0.25)
    figure.suptitle(title)
    return figure, [figure.add_subplot(1, count, at + 1) for at in range(count)]
