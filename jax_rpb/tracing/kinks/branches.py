from jax_rpb.tracing.kinks.forms import Kink
from jax_rpb.tracing.kinks.graph import Graph
from jax_rpb.tracing.kinks.nodes import Node


def written_with_branches(graph: Graph) -> dict[Node, Kink | Node]:
    return {}
