"""One self-contained page about a quantized model: first what it loses, then its layers."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from torch import nn

from coquant.evaluation import charts
from coquant.evaluation.evidence import Evidence
from coquant.formats.packing import high_stored_bits
from coquant.models.footprint import Footprint, describe_reasons, footprint
from coquant.models.install import Packed
from coquant.recipes import SIZING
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
        sizing = next((key for key in SIZING if recipe.get(key)), None)
        if self.measured > 2 * self.predicted:
            other = "" if recipe.get("share_budget") else "the default recipe, and "
            return f"Outliers survive the transform: use {other}more varied data."
        concentrated = self.activation_share > 2 * self.high / self.width
        may_grow = not sizing and recipe.get("high_fraction", 0) < 0.5
        if concentrated and self.high < self.width / 4 and may_grow:
            return "Its energy is concentrated, so a larger high_fraction helps."
        if self.activation_bits < 8:
            return "Its energy is spread out: try wider activation_bits."
        knob = sizing or "low_bits"
        if recipe.get(knob) == 8:
            return "Its weights are at their widest: in Python, filter_fn can leave it in float."
        return f"Its weights limit it: {'lower' if knob == 'kl' else 'raise'} {knob}."


def render_report(model: nn.Module, name: str, evidence: Evidence | None = None) -> str:
    packed, size, record = Packed.of(model), footprint(model), vars(model)["coquant_record"]
    evidence = evidence or Evidence()
    linears = defaultdict(list)
    for weight in packed.weights.values():
        linears[weight._format.name].append(weight)
    sites = [_site(members, packed.errors.get(site, {})) for site, members in linears.items()]
    measured = [site for site in sites if not math.isnan(site.measured)]
    environment = jinja2.Environment(autoescape=True)
    environment.filters["percent"] = lambda value: "–" if math.isnan(value) else f"{value:.2%}"
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        name=name,
        recipe=record["recipe"].get("name"),
        settings=record["recipe"],
        size=size,
        float_bytes=sum(weight.numel() * weight.dtype.itemsize for weight in model.parameters()),
        evidence=evidence,
        floats=describe_reasons(size.left_in_float) if size.left_in_float else "",
        sites=sites,
        worst=sorted(measured, key=lambda site: -site.measured)[:_WORST],
        charts=_loss_charts(evidence, record.get("curve", []), size) | _layer_charts(sites, size),
    )


def _loss_charts(
    evidence: Evidence, curve: list[tuple[float, int, float]], size: Footprint
) -> dict[str, str]:
    drawn = {}
    if evidence.kl_by_kind:
        drawn["kinds"] = charts.bars(evidence.kl_by_kind, "%.4f")
    if curve:
        points = [(file_bytes / 1e6, kl) for _, file_bytes, kl in curve]
        drawn["curve"] = charts.loss_by_size(points, size.total_bytes / 1e6, evidence.kl)
    return drawn


def _layer_charts(sites: list[_Site], size: Footprint) -> dict[str, str]:
    return {
        "bytes": charts.bars({kind: n / 1e6 for kind, n in size.bytes_by_kind.items()}, "%.2f MB"),
        "budget": _site_chart(
            sites, "bits", weights=lambda s: s.bits, activations=lambda s: s.activation_bits
        ),
        "errors": _site_chart(
            sites, "%", measured=lambda s: s.measured, predicted=lambda s: s.predicted
        ),
        "energy": _site_chart(
            sites,
            "%",
            activations=lambda s: s.activation_share,
            weights=lambda s: s.weight_share,
            dimensions=lambda s: s.high / s.width,
        ),
    }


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


def _site_chart(sites: list[_Site], unit: str, **series: Callable[[_Site], float]) -> str:
    """One panel for each kind of site, along the blocks."""
    repeated = [site for site in sites if site.kind != site.name] or sites
    factor = 100 if unit == "%" else 1
    panels = {
        kind: {
            label: [(site.block, factor * value(site)) for site in repeated if site.kind == kind]
            for label, value in series.items()
        }
        for kind in list(dict.fromkeys(site.kind for site in repeated))[:_PANELS]
    }
    return charts.by_block(panels, unit)
