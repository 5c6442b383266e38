"""Makes each linear's rotation and dynamic quantizer visible, then shares them within a site."""

from torch.fx import GraphModule, Node

from coquant.kernels import ops
from coquant.passes.editing import add, add_item, arguments, calls, finish, replace, writes_in_place


def insert_quantizers(module: GraphModule) -> int:
    """`linear` becomes `project_quantize` and `product`, which is how it is defined."""
    graph, linears = module.graph, calls(module, ops.linear.default)
    for node in linears:
        x, bias, *site, low_codes, high_codes, scales, bits, site_id = arguments(node).values()
        with graph.inserting_before(node):
            quantizer = add(graph, ops.project_quantize.default, x, *site)
            quantizer.meta["coquant_site"] = site_id
            tokens = [add_item(graph, quantizer, index) for index in range(2)]
            weights = [low_codes], [high_codes], [scales], [bias]
            high, dtype = arguments(node)["high"], x.meta["val"].dtype
            replace(node, add(graph, ops.product.default, *tokens, *weights, high, bits, dtype))
    return finish(module, len(linears))


def share_quantizers(module: GraphModule) -> int:
    """Quantizers of one input with one site id give the same codes, so the first serves all.
    The id stands in for the transform's tensors, which tracing gives a node per weight."""
    firsts: dict[object, Node] = {}
    shared = 0
    for node in module.graph.nodes:
        if writes_in_place(node):
            firsts.clear()  # the input may have changed in place
        if (key := _identity(node)) is None:
            continue
        first = firsts.setdefault(key, node)
        if first is not node:
            outputs = {user.args[1]: user for user in first.users}
            for user in [user for user in node.users if user.args[1] in outputs]:
                replace(user, outputs[user.args[1]])
            node.replace_all_uses_with(first)
            shared += 1
    return finish(module, shared)


def _identity(node: Node) -> tuple[object, ...] | None:
    """All that a quantizer's codes depend on; None for any other node."""
    if "coquant_site" not in node.meta or node.target != ops.project_quantize.default:
        return None
    given = arguments(node)
    rest = [given[name] for name in ("x", "low_bits", "high_bits", "clip", "gate", "gain")]
    return node.meta["coquant_site"], *rest
