"""The core loop, with llama.cpp's types in place of our own format."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from coquant.formats.ggml import TYPES, GgmlType
from coquant.gguf.budget import TypeBudget, TypePlan
from coquant.gguf.matching import Piece
from coquant.quantize.budget.candidates import Sensitivities
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.observer import BlockStatistics, SiteStatistics
from coquant.quantize.job.processes import ProcessGroup
from coquant.quantize.loop import Curvatures, Loop
from coquant.quantize.sites import chunk_rows
from coquant.recipes import RECIPES, Recipe
from coquant.solver.curvature import Curvature, Feedback
from coquant.solver.factors import sampling_damping
from coquant.solver.grouped import GroupRounder
from coquant.structure.parts import Block

Rounded = dict[str, Tensor]  # each piece's bytes, by its key


def gguf_recipe(seed: int) -> Recipe:
    """What the loop is to measure. A GGUF file has no transform, and packs no cache."""
    plain = replace(RECIPES["gptq"], name="gguf", kv_cache=False, seed=seed)
    return replace(plain, weigh_sink=True, two_sided=True)


class GgufQuantizer(Loop[TypePlan, Rounded]):
    def __init__(
        self,
        calibration: Calibration,
        budget: TypeBudget,
        seed: int,
        device: torch.device,
        processes: ProcessGroup,
    ) -> None:
        super().__init__(calibration, gguf_recipe(seed), device, processes)
        self.budget = budget
        self.pieces: dict[str, list[Piece]] = {}  # by layer
        for piece in budget.pieces:
            self.pieces.setdefault(piece.layer, []).append(piece)

    @property
    def block_bytes(self) -> int:
        return 2 * self.budget.room  # the stages' files, and then the whole one

    def _allot(self, measured: Sensitivities) -> TypePlan:
        return self.budget.plan(measured, self.structure)

    def _solve_block(
        self,
        block: Block,
        copy: nn.Module,
        observed: BlockStatistics,
        curvatures: Curvatures,
        plan: TypePlan,
    ) -> Rounded:
        rounded: Rounded = {}
        for site in self.processes.share(block.sites):
            rounder = _rounder(observed.sites.pop(site.name))
            for name in site.linears:
                weight = copy.get_submodule(block.local(name)).get_parameter("weight")
                rounded |= self._solve_layer(name, weight, rounder, curvatures.get(name), plan)
        return rounded

    def _solve_ends(
        self, head_input: SiteStatistics | None, curvatures: Curvatures, plan: TypePlan
    ) -> Rounded:
        rounded: Rounded = {}
        for name in self.processes.share(self.ends):
            rounder = _rounder(head_input if name == self.structure.head else None)
            weight = self.model.get_submodule(name).get_parameter("weight")
            rounded |= self._solve_layer(name, weight, rounder, None, plan)
        return rounded

    def _joined(self, shares: list[Rounded]) -> Rounded:
        return {key: data for share in shares for key, data in share.items()}

    def _solve_layer(
        self,
        name: str,
        weight: Tensor,
        rounder: GroupRounder,
        curvature: Curvature | None,
        plan: TypePlan,
    ) -> Rounded:
        curvature = curvature or Curvature.of_diagonal(torch.ones(len(weight), device=self.device))
        rounded = {}
        for piece in self.pieces.get(name, ()):
            of_piece = Curvature(*(part[piece.rows.to(self.device)] for part in curvature))
            rows = weight[piece.rows.to(weight.device)].to(self.device)
            rounded[piece.key] = _round(rows, of_piece, rounder, TYPES[plan.types[piece.tensor]])
        return rounded


def _rounder(statistics: SiteStatistics | None) -> GroupRounder:
    """An embedding has no statistics, and an expert that no token reached has none to go by."""
    if statistics is None or not (moments := statistics.moments).tokens:
        return GroupRounder(None)
    hessian = moments.about(torch.zeros_like(moments.mean))
    return GroupRounder(hessian, sampling_damping(len(hessian), int(moments.tokens)))


def _round(weight: Tensor, curvature: Curvature, rounder: GroupRounder, kind: GgmlType) -> Tensor:
    """Outputs take turns too, and each group of them makes up for the errors of those before."""
    width, parts = weight.shape[1], []
    energy = torch.cat([rows.float().square().sum(1) for rows in weight.split(chunk_rows(width))])
    feedback = Feedback(curvature, energy, width)
    for index, shift in feedback.turns(chunk_rows(width) // 2):
        rows = weight[index].float()
        data, values = rounder(rows + shift, kind)
        feedback.record(rows - values)
        parts.append(data.cpu())
    return torch.cat(parts)[feedback.order.argsort().cpu()]
