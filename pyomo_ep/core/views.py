"""An expression as one block sees it: its own variables are trial values, its rivals' stay."""

from collections import defaultdict

from pyomo_ep.core.graph import LONG_SUM, Form, Graph

NOBODY, SEVERAL = -2, -1


class Views:
    """Rewrites nodes of a graph. `trial` maps each x leaf to its y leaf, `owner` to its block."""

    def __init__(self, graph: Graph, trial: dict[int, int], owner: dict[int, int]) -> None:
        self._graph = graph
        self.twins = dict(trial)  # a node with every variable replaced
        self._terms_by_holder: dict[int, dict[int, list[int]]] = {}
        self.holder: list[int] = []  # the block that owns all of a node's variables
        for node, args in enumerate(graph.args):
            holders = set(map(self.holder.__getitem__, args)) - {NOBODY}
            if len(holders) > 1:
                self.holder.append(SEVERAL)
            else:
                self.holder.append(holders.pop() if holders else owner.get(node, NOBODY))

    def seen_by(self, root: int, block: int) -> int:
        """The node with `block`'s variables replaced; with all of them for SEVERAL."""
        mixed: dict[int, int] = {}

        def memory(node: int) -> dict[int, int]:
            return self.twins if block in (SEVERAL, self.holder[node]) else mixed

        def is_affected(node: int) -> bool:
            holder = self.holder[node]
            return holder != NOBODY and (block in (SEVERAL, holder) or holder == SEVERAL)

        stack = [root] if is_affected(root) else []
        while stack:
            node = stack[-1]
            if node in memory(node):
                stack.pop()
                continue
            is_partial = memory(node) is mixed and len(self._graph.args[node]) > LONG_SUM
            children = self._terms(node, block) if is_partial else self._graph.args[node]
            new = {child: memory(child).get(child) for child in children if is_affected(child)}
            waiting = [child for child, copy in new.items() if copy is None]
            if waiting:
                stack += waiting
                continue
            changed = {old: copy for old, copy in new.items() if copy is not None and copy != old}
            memory(node)[node] = self._copy(node, changed, is_partial) if changed else node
        return memory(root).get(root, root) if is_affected(root) else root

    def _terms(self, node: int, block: int) -> list[int]:
        if node not in self._terms_by_holder:
            groups = self._terms_by_holder[node] = defaultdict(list)
            for child in self._graph.args[node]:
                groups[self.holder[child]].append(child)
        return self._terms_by_holder[node][block] + self._terms_by_holder[node][SEVERAL]

    def _copy(self, node: int, changed: dict[int, int], is_partial: bool) -> int:
        graph = self._graph
        args = graph.args[node]
        if not (is_partial and 2 * len(changed) <= len(args)):
            return graph.copy(node, changed)
        # The whole sum plus this block's changes: n blocks then share one copy of it.
        form: Form = {node: 1.0}
        for old, new in changed.items():
            form[graph.append("sum", {new: 1.0, old: -1.0})] = args[old]
        return graph.append("sum", form)
