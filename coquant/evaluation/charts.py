"""The report's charts, each as the address of an image that holds its own SVG."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from coquant._compat.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Points = Sequence[tuple[float, float]]

_BLUE, _ORANGE = "#2b6cb0", "#dd6b20"


def bars(values: Mapping[str, float], label: str) -> str:
    """`label` is a format for one value."""
    figure = _figure(0.4 + 0.3 * len(values))
    axes = figure.subplots()
    drawn = axes.barh(range(len(values)), list(values.values()), color=_BLUE)
    axes.bar_label(drawn, fmt=label, padding=4)
    axes.set_yticks(range(len(values)), list(values), parse_math=False)
    axes.set(xticks=[], xmargin=0.12, yinverted=True, frame_on=False)
    return _embedded(figure)


def loss_by_size(curve: Points, megabytes: float, kl: float | None) -> str:
    """The predicted curve, with this model's size, and its loss if that is known."""
    figure = _figure(3.2)
    axes = figure.subplots()
    axes.plot(*zip(*curve, strict=True), color=_BLUE, label="predicted")
    axes.axvline(megabytes, color=_ORANGE, linestyle=":", label="this model's size")
    if kl:
        axes.plot([megabytes], [kl], "o", color=_ORANGE, label="this model, measured")
    axes.set(xlabel="MB", ylabel="KL, nats", yscale="log")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return _embedded(figure)


def by_block(panels: Mapping[str, Mapping[str, Points]], unit: str) -> str:
    """By title, each panel's series; by label, each series' blocks and values."""
    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = _figure(0.4 + 2.4 * rows)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).flatten()
    for axes, (title, series) in zip(grid, panels.items(), strict=False):
        for (label, points), marker in zip(series.items(), "ox_", strict=False):
            axes.plot(*zip(*points, strict=True), marker, ms=4, label=label)
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set_xlabel("block")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    grid[0].set(ylabel=unit, ylim=(0, None))
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return _embedded(figure)


def _figure(height: float) -> "Figure":
    return require("matplotlib.figure", "report").Figure((9.5, height), layout="constrained")


def _embedded(figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
