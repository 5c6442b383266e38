"""One self-contained page about a quantized model, from what was stored when it was made."""

import base64
import io
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from torch import nn

from coquant._compat.extras import require
from coquant.formats.packing import high_stored_bits
from coquant.models.footprint import describe_reasons, footprint
from coquant.models.install import Packed
from coquant.tensor import SubspaceQuantizedTensor

_WORST, _PANELS = 8, 8
_STORED = ("activation_share", "weight_share", "predicted", "measured")


@dataclass
class _Site:
    name: str
    width: int
    high: int
    activation_bits: int
    rank: int
    weights: int
    bytes: int
    widths: str  # of each linear's low and high codes
    activation_share: float = math.nan
    weight_share: float = math.nan
    predicted: float = math.nan  # NaN if no token reached the site
    measured: float = math.nan

    @property
    def bits(self) -> float:
        return 8 * self.bytes / self.weights

    @property
    def block(self) -> int:
        return int(number[1]) if (number := re.search(r"\.(\d+)\.", self.name)) else 0

    @property
    def kind(self) -> str:
        return re.sub(r"\.\d+$", "", re.sub(r"^.*?\.\d+\.", "", self.name))

    def advice(self, recipe: Mapping[str, Any]) -> str:
        """Only what can be added to the recipe that made the model: a size excludes the widths."""
        is_sized = recipe.get("bits") or recipe.get("size")
        if self.measured > 2 * self.predicted:
            other = "" if recipe.get("share_budget") else "the default recipe, and "
            return f"Outliers survive the transform: use {other}more varied data."
        concentrated = self.activation_share > 2 * self.high / self.width
        may_grow = not is_sized and recipe.get("high_fraction", 0) < 0.5
        if concentrated and self.high < self.width / 4 and may_grow:
            return "Its energy is concentrated, so a larger high_fraction helps."
        if self.activation_bits < 8:
            return "Its energy is spread out: try wider activation_bits."
        knob = next((key for key in ("size", "bits") if recipe.get(key)), "low_bits")
        if recipe.get(knob) == 8:
            return "Its weights are at their widest: in Python, filter_fn can leave it in float."
        return f"Its weights limit it: raise {knob}."


def render_report(model: nn.Module, name: str) -> str:
    packed, size = Packed.of(model), footprint(model)
    linears = defaultdict(list)
    for weight in packed.weights.values():
        linears[weight._format.name].append(weight)
    sites = [_site(own, packed.errors.get(site, {})) for site, own in linears.items()]
    measured = [site for site in sites if not math.isnan(site.measured)]
    environment = jinja2.Environment(autoescape=True)
    environment.filters["percent"] = lambda value: "–" if math.isnan(value) else f"{value:.2%}"
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        name=name,
        recipe=vars(model)["coquant_record"]["recipe"].get("name"),
        settings=vars(model)["coquant_record"]["recipe"],
        size=size,
        floats=describe_reasons(size.left_in_float) if size.left_in_float else "",
        sites=sites,
        worst=sorted(measured, key=lambda site: -site.measured)[:_WORST],
        charts={
            "bytes": _bytes_chart(size.bytes_by_kind),
            "budget": _site_chart(
                sites,
                {"weights": lambda s: s.bits, "activations": lambda s: s.activation_bits},
                "bits",
            ),
            "errors": _site_chart(
                sites, {"measured": lambda s: s.measured, "predicted": lambda s: s.predicted}
            ),
            "energy": _site_chart(
                sites,
                {
                    "activations": lambda s: s.activation_share,
                    "weights": lambda s: s.weight_share,
                    "dimensions": lambda s: s.high / s.width,
                },
            ),
        },
    )


def _site(weights: list[SubspaceQuantizedTensor], errors: dict[str, float]) -> _Site:
    first, form = weights[0], weights[0]._format
    parts = {part.data_ptr(): part.nbytes for weight in weights for part in weight.parts()}
    widths = [
        f"{weight._format.weight_bits}/{high_stored_bits(weight.high_codes, form.high)}"
        for weight in weights
    ]
    return _Site(
        form.name,
        first.shape[1],
        form.high,
        form.low_bits,
        rank=0 if first.reflector is None else len(first.reflector),
        weights=sum(weight.numel() for weight in weights),
        bytes=sum(parts.values()),
        widths=", ".join(widths if len(set(widths)) > 1 else widths[:1]),
        **{key: errors[key] for key in _STORED if key in errors},
    )


def _figure(height: float) -> Any:
    return require("matplotlib.figure", "report").Figure((9.5, height), layout="constrained")


def _bytes_chart(sizes: dict[str, int]) -> str:
    figure = _figure(2.4)
    axes = figure.subplots()
    bars = axes.barh(list(sizes), [size / 1e6 for size in sizes.values()], color="#2b6cb0")
    axes.bar_label(bars, fmt="%.2f MB", padding=4)
    axes.set(xticks=[], xmargin=0.12, yinverted=True, frame_on=False)
    return _embedded(figure)


def _site_chart(sites: list[_Site], series: dict[str, Any], unit: str = "%") -> str:
    """One panel for each kind of site, along the blocks."""
    repeated = [site for site in sites if site.kind != site.name] or sites
    kinds = list(dict.fromkeys(site.kind for site in repeated))[:_PANELS]
    columns = min(len(kinds), 4)
    factor = 100 if unit == "%" else 1
    rows = -(-len(kinds) // columns)
    figure = _figure(0.4 + 2.4 * rows)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).flatten()
    for axes, kind in zip(panels, kinds, strict=False):
        own = [site for site in repeated if site.kind == kind]
        for (label, value), marker in zip(series.items(), "ox_", strict=False):
            axes.plot(
                [s.block for s in own], [factor * value(s) for s in own], marker, ms=4, label=label
            )
        axes.set_title(kind, fontsize=10, parse_math=False)
        axes.set_xlabel("block")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[len(kinds) :]:
        axes.set_visible(False)
    panels[0].set(ylabel=unit, ylim=(0, None))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return _embedded(figure)


def _embedded(figure: Any) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
