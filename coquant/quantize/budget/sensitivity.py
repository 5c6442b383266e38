"""Measures what noise costs the loss, at every site and along every output.

Sites differ a hundredfold in that. One backward pass over some short sequences finds it, a block
at a time; no weight is updated.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from coquant._compat.pytorch import tree_map_only
from coquant.data.batches import sequences_of
from coquant.data.sampling import draw
from coquant.data.text import spread_windows
from coquant.kernels.int8_rows import Int8Weight, int8_pays
from coquant.models.copies import copy_tree
from coquant.models.int8_linears import int8_linears
from coquant.models.offload import stored
from coquant.quantize.budget.candidates import Sensitivities, end_sites, reflector_ranks
from coquant.quantize.budget.gradient_hooks import GradientHooks
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.capture.moments import Moments
from coquant.quantize.capture.runner import BlockRunner, States
from coquant.quantize.capture.states import State, tensors_of
from coquant.quantize.sites import float_linear, seeded
from coquant.recipes import Recipe
from coquant.solver.costs import Profile
from coquant.solver.curvature import Curvature
from coquant.solver.grouped import GROUP
from coquant.solver.grouped_costs import grouped_costs
from coquant.structure.parts import Batch, Site, placeholders
from coquant.structure.watching import is_decoder
from coquant.system.allocator import return_free_memory

TOKENS, LENGTH = 1024, 128  # of a batch, and the least that is measured
MOST_TOKENS = 4096  # beyond the least, a quarter of the calibration's, in sequences twice as long
SOURCE_POSITIONS = 4096  # of an encoder-decoder's inputs, whose sequences cannot be cut
_DATA_SHARE = 1 / 8  # of those tokens, where the model has added enough text of its own
_WIDEST_CURVATURE = 512
_HEAD_ROWS = 4096  # that are multiplied at once
_FEWEST_ROWS = 16
_FEWEST_KINDS = 8  # of tokens; text that repeats fewer says nothing about other text
_EXPERTS_GPTQ = 0.5  # the share of that cost which centring, balancing and GPTQ are taken to leave

Product = Callable[[Tensor], Tensor]
Gradients = dict[int, list[Tensor]]  # by depth, for each tensor of its state that has one


def measure_sensitivities(
    runner: BlockRunner, calibration: Calibration, recipe: Recipe, store: HiddenStates
) -> Sensitivities:
    """Each block's curvatures go to the store. An encoder's loss is its outputs' error."""
    has_loss = runner.skips and (runner.structure.head or not is_decoder(runner.model))
    chosen = short_batches(calibration.batches, calibration.added) if has_loss else []
    if not (chosen and needs_sensitivities(recipe)):
        return Sensitivities()
    written = (batch.written for batch in calibration.all_batches)
    tokens = sum(ids.numel() for ids in written if ids is not None)
    return replace(_BackwardPass(runner, chosen, recipe, store).run(), tokens=tokens)


def needs_sensitivities(recipe: Recipe) -> bool:
    return recipe.share_budget or recipe.two_sided


def weighed_tokens(tokens: int) -> int:
    """How many of the calibration's tokens the backward pass takes, if there are enough."""
    return min(max(tokens // 4, TOKENS), MOST_TOKENS)


def curvature_rank(site: Site, recipe: Recipe) -> int:
    return (
        min(site.width // 3, _WIDEST_CURVATURE) if recipe.two_sided and not site.of_experts else 0
    )


def short_batches(given: list[Batch], added: list[Batch]) -> list[Batch]:
    """The starts of some sequences, or nothing if there is too little to judge by.

    Most come from the model's own text, `added`, as far as it goes. A language that the model knows
    poorly costs it the most, so a large share of such data would draw the bits away from the rest.
    """
    if given[0].written_key != "input_ids":
        return _pairs(given)
    whole = [batch for batch in given if not batch.is_text]  # images cannot be cut
    starts = _starts([batch for batch in given if batch.is_text], added)
    return (whole[:: min(4, -(-len(whole) // 4))] if whole else []) + starts


def _starts(given: list[Batch], added: list[Batch]) -> list[Batch]:
    given_rows, own_rows = sequences_of(given), sequences_of(added)
    if not (rows := given_rows + own_rows):
        return []
    tokens = weighed_tokens(sum(map(len, rows)))
    length = min(LENGTH * (1 + (tokens == MOST_TOKENS)), len(rows[len(rows) // 2]))
    count = tokens // length
    rows = _spread(own_rows, count - round(count * _DATA_SHARE), length)
    rows = _spread(given_rows, count - len(rows), length) + rows
    if len(rows) * (length - 1) < LENGTH - 1 or len(torch.cat(rows).unique()) < _FEWEST_KINDS:
        return []
    return [Batch.of_tokens(ids) for ids in torch.stack(rows).split(TOKENS // length)]


def _spread(rows: list[Tensor], count: int, length: int) -> list[Tensor]:
    """The first `length` tokens of at most `count` rows, which are evenly spread."""
    starts = [row[:length] for row in rows if len(row) >= length]
    return spread_windows(torch.cat(starts), count, length) if starts else []


def _pairs(batches: list[Batch]) -> list[Batch]:
    """Whole batches of an encoder-decoder, evenly spread."""
    sizes = [(_positions(batch), batch.kwargs[batch.written_key].numel()) for batch in batches]
    read, written = map(sum, zip(*sizes, strict=True))
    step = max(1, read // SOURCE_POSITIONS, written // TOKENS)
    return batches[:: step | 1] if written >= LENGTH else []  # odd, as long and short alternate


def _positions(batch: Batch) -> int:
    source = next(iter(batch.kwargs.values()))
    return len(source) * max(source.shape[1:])


class _BackwardPass:
    """Curvatures are summed over tokens, of which an encoder's sites see more than a decoder's."""

    def __init__(
        self, runner: BlockRunner, batches: list[Batch], recipe: Recipe, store: HiddenStates
    ) -> None:
        self.runner, self.batches, self.recipe, self.store = runner, batches, recipe, store
        self.model, self.structure = runner.model, runner.structure
        self.measured = Sensitivities()
        self.gradients: list[Gradients] = [{} for _ in batches]
        self.ends = end_sites(self.model, self.structure)
        # Of the embeddings that each end serves: |lookup|² |gradient|², summed over tokens.
        self.lookups = {site.name: 0.0 for site in self.ends}

    def run(self) -> Sensitivities:
        depths = range(len(self.structure.blocks))
        with tqdm(total=4 * len(depths), desc="Weighing sites", delay=2) as progress:
            for depth in depths:
                with int8_linears(copy := self.runner.copy(depth)):
                    self.runner.advance(depth, copy, self.batches, self.store)
                progress.update()
            if self.structure.head:
                self._head()
            else:
                self._outputs()
            for depth in reversed(depths):
                self.store.drop(depth + 1)
                return_free_memory()
                with int8_linears(copy := self.runner.copy(depth)):
                    self._backward(depth, copy)
                progress.update(3)
        for site in (site for site in self.ends if self.lookups[site.name]):
            profile = self.measured.profiles.setdefault(site.name, Profile.of_nothing(site.width))
            profile.lookups = self.lookups[site.name] / site.width
        return self.measured

    def _states(self, depth: int, index: int) -> States:
        return self.store.get(self.runner.needs(depth), index)

    def _differentiable_runner(self) -> BlockRunner:
        if any(p.is_inference() and not p.is_meta for p in self.model.parameters()):
            return replace(self.runner, model=copy_tree(self.model, _differentiable))
        return self.runner

    def _outputs(self) -> None:
        """Along random directions, the gradient's square estimates the outputs' squared error."""
        runner, generator = self._differentiable_runner(), seeded(self.recipe, "labels")
        for index, batch in enumerate(self.batches):
            states = _tracked(self._states(len(self.structure.blocks), index))
            with torch.enable_grad():
                final = runner.output(batch, states)[0]
            slope = torch.randn(final.shape, generator=generator).to(final)
            _propagate([final], [slope], states, [], self.gradients[index])

    def _head(self) -> None:
        """With labels drawn from the model itself, the gradient's square estimates the KL."""
        runner, name = self._differentiable_runner(), self.structure.head
        depth = len(self.structure.blocks)
        assert name is not None
        weight = stored(self.model.get_submodule(name), "weight")
        generator, inputs = seeded(self.recipe, "labels"), []
        variance = torch.zeros(len(weight), device=runner.device)  # of each logit's gradient
        to_logits, to_inputs = _products(weight, runner.device)
        for index, batch in enumerate(self.batches):
            states, slopes = _tracked(self._states(depth, index)), []
            with torch.enable_grad():
                final = runner.head_input(batch, states)
            inputs.append(final.detach().flatten(0, -2))
            for rows in inputs[-1].split(128):
                p = to_logits(rows).softmax(-1).nan_to_num_(1.0)
                variance += (p * (1 - p)).sum(0)
                p[torch.arange(len(p)), draw(p, generator)] -= 1
                slopes.append(to_inputs(p))
            slope = torch.cat(slopes).view_as(final)
            if batch.written is not None and batch.written.shape == final.shape[:-1]:
                slope[placeholders(self.model, batch.written)] = 0  # nobody reads those predictions
            _propagate([final], [slope], states, [], self.gradients[index])
        self.measured.predictions = sum(map(len, inputs))
        curvature = Curvature.of_diagonal(variance)
        self.store.keep_curvatures(depth, {name: curvature})
        self._profile(self.ends[0], torch.cat(inputs).nan_to_num(0, 0, 0), [weight], [curvature])

    def _backward(self, depth: int, copy: nn.Module) -> None:
        """Moves the gradients from a block's results to the states that it runs from."""
        block = self.structure.blocks[depth]
        sites = block.sites
        hooks = GradientHooks(
            {n: copy.get_submodule(block.local(n)) for s in sites for n in s.linears}
        )
        tables = self._tables() if depth == 0 or depth in self.runner.retained else {}
        lookups = GradientHooks(
            {name: self.model.get_submodule(name) for name in tables}, keep_outputs=True
        )
        for index, (batch, gradients) in enumerate(zip(self.batches, self.gradients, strict=True)):
            states = _tracked(self._states(depth, index))
            with torch.enable_grad(), hooks.attached(), lookups.attached():
                state = self.runner.block(depth, copy, batch, states)
            assert state is not None
            zeros, count = hooks.zeros + lookups.zeros, len(hooks.zeros)
            slopes = _propagate(_floats(state), gradients.pop(depth + 1), states, zeros, gradients)
            written = batch.written if block.causal else None
            hooks.keep(slopes[:count], None if written is None else written.shape)
            lookups.keep(slopes[count:], None if written is None else written.shape)
        for name, values in lookups.values.items():
            rows, slope = torch.cat(values), torch.cat(lookups.gradients[name])
            self.lookups[tables[name]] += float(rows.square().sum(1) @ slope.square().sum(1))
        curvatures: dict[str, Curvature] = {}
        for site in (site for site in sites if not site.of_experts):
            curvatures |= self._measure(site, hooks)
        for group in {site.group for site in sites if site.of_experts}:
            self._measure_experts(group, [site for site in sites if site.group == group], hooks)
        self.store.keep_curvatures(depth, curvatures)

    def _tables(self) -> dict[str, str]:
        """Each embedding, and the end whose weight it looks up."""
        tables = {name: name for name in self.structure.embeddings if name in self.lookups}
        for site in self.ends:
            tables |= dict.fromkeys(self.structure.ties.get(site.name, ()), site.name)
        return tables

    def _measure(self, site: Site, hooks: GradientHooks) -> dict[str, Curvature]:
        if not all(sum(map(len, hooks.values[name])) >= _FEWEST_ROWS for name in site.linears):
            return {}
        inputs, curvatures = torch.cat(hooks.values[site.name]), {}
        for name in site.linears:
            gradients = torch.cat(hooks.gradients.pop(name)) * len(inputs) ** 0.5
            rank = curvature_rank(site, self.recipe)
            curvatures[name] = Curvature.of_gradients(gradients, rank, seeded(self.recipe, name))
        if not all(curvature.is_informative() for curvature in curvatures.values()):
            return {}
        weights = [stored(hooks.layers[name], "weight") for name in site.linears]
        self._profile(site, inputs, weights, list(curvatures.values()))
        return curvatures

    def _measure_experts(self, group: str, sites: list[Site], hooks: GradientHooks) -> None:
        """Each sees too few tokens for a profile, so all of them get one figure."""
        cost = 0.0
        for name in (name for site in sites for name in site.linears if hooks.values[name]):
            inputs, gradients = torch.cat(hooks.values[name]), torch.cat(hooks.gradients[name])
            variance = hooks.layers[name].get_parameter("weight").square().mean(1)
            cost += float(inputs.square().sum(1) @ (gradients.square() @ variance)) / 2
        if 0 < cost < torch.inf:
            weights = sum(site.width * site.outputs for site in sites)
            self.measured.experts[group] = _EXPERTS_GPTQ * cost / weights

    def _profile(
        self, site: Site, inputs: Tensor, weights: list[Tensor], curvatures: list[Curvature]
    ) -> None:
        if not (inputs.std(0).any() and all(weight.any() for weight in weights)):
            return
        if self.recipe.mixing:
            ranks, generator = reflector_ranks(site, self.recipe), seeded(self.recipe, site.name)
            profile = Profile.measure(inputs, weights, curvatures, ranks, generator)
            if profile.costs(0, 0).weights.isfinite().all():
                self.measured.profiles[site.name] = profile
        elif site.width % GROUP == 0:
            moments = Moments((site.width,), inputs.device)
            moments.add(inputs)
            hessian = moments.about(torch.zeros_like(moments.mean))
            costs = grouped_costs(inputs, hessian, weights, curvatures)
            self.measured.grouped |= dict(zip(site.linears, costs, strict=True))


def _products(weight: Tensor, device: torch.device) -> tuple[Product, Product]:
    """`x Wᵀ` and `y W` in float32, for a head that is too large to copy in float32."""
    slices = weight.split(_HEAD_ROWS)
    if int8_pays(device, *weight.shape):
        forward: Product = Int8Weight.of(weight.cpu())
        backward: list[Product] = [Int8Weight.of(rows.cpu().T.contiguous()) for rows in slices]
    else:
        forward = partial(float_linear, weight=weight)
        backward = [partial(float_linear, weight=rows.T) for rows in slices]

    def to_inputs(y: Tensor) -> Tensor:
        pairs = zip(backward, y.split(_HEAD_ROWS, 1), strict=True)
        return torch.stack([product(part) for product, part in pairs]).sum(0)

    return forward, to_inputs


def _differentiable(module: nn.Module, name: str) -> Tensor:
    """Autograd refuses the final norm's gain if it was made in inference mode."""
    tensor = getattr(module, name)
    return tensor.clone() if tensor.dim() < 2 else tensor


def _propagate(
    outputs: list[Tensor],
    slopes: list[Tensor],
    states: States,
    others: list[Tensor],
    gradients: Gradients,
) -> Sequence[Tensor]:
    """Adds the gradients of `states` to `gradients`, and returns those of `others`."""
    pairs = zip(outputs, slopes, strict=True)
    live = [(output, slope.to(output.device)) for output, slope in pairs if output.requires_grad]
    inputs = [*(tensor for state in states.values() for tensor in _floats(state)), *others]
    if live and inputs:
        ends, end_slopes = zip(*live, strict=True)
        found = torch.autograd.grad(ends, inputs, end_slopes, materialize_grads=True)
    else:
        found = tuple(map(torch.zeros_like, inputs))
    for depth, state in states.items():
        count = len(_floats(state))
        of_depth, found = found[:count], found[count:]
        earlier = gradients.get(depth)
        gradients[depth] = list(map(torch.add, earlier, of_depth) if earlier else of_depth)
    return found


def _floats(state: State) -> list[Tensor]:
    return [tensor for tensor in tensors_of(state) if tensor.is_floating_point()]


def _tracked(states: States) -> States:
    return tree_map_only(Tensor, lambda t: t.detach().requires_grad_(t.is_floating_point()), states)
