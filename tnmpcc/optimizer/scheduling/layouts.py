"""Layouts: the order in memory of every intermediate's axes, chosen so that few steps need a copy.

Each tensor starts in the layout that suits the step that writes it. For the large ones, the orders that suit their
readers are then priced too. Here P is a transpose of T, and stays in T's order, with its first axis last:

>>> from tnmpcc.optimizer.samples import *
>>> plan = plan_of(define("P", [k, i, j], 2 * T[i, j, k]))
>>> (step,) = plan.steps
>>> plan.order(step.result.tensor)
(1, 2, 0)
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from ...algebra import Access, Tensor
from ...algebra.expressions import indices_of
from ...algebra.permutations import Permutation, permute
from ..graph import HOISTED
from ..steps import Load, Matmul, Pack, Product, Step
from .matmuls import Group, MemoryOrder, cheapest_matmul, ideal_price
from .sequence import Schedule

WORTH_A_SEARCH = 0.1
"""Other orders of a tensor's axes are tried only if its steps lose so many seconds, over all evaluations."""
MOST_AXES = 5


class Layouts:
    """The order of each tensor's axes in memory, chosen so that the steps need few copies."""

    def __init__(self, schedule: Schedule, repeats: int, room: float):
        self._looped = looped = schedule.looped
        self._prices = looped.prices
        self._repeats = repeats
        self._least_loss = WORTH_A_SEARCH * looped.prices.second
        self._spare = {x: max(room - schedule.live_entries[position], 0) for x, position in schedule.position.items()}
        self.order: dict[Tensor, Permutation] = {x: tuple(range(len(x.spaces))) for x in looped.graph.inputs}
        self._arranged: dict[tuple, tuple[float, Step]] = {}
        self._ideals: dict[Tensor, float] = {}
        steps = looped.graph.steps
        for tensor, step in steps.items():
            self.order[tensor] = self._with_leading_axes(tensor, self._natural(step))
        volume = looped.sizes.volume
        large = [x for x in steps if self._entries_read(x) * self._prices.strided * repeats > self._least_loss]
        large = [x for x in large if not isinstance(steps[x], Load | Pack)]
        large.sort(key=lambda tensor: volume(tensor.spaces), reverse=True)
        for _ in range(2):
            for tensor in large:
                self._improve(tensor)
        self.steps = {tensor: self._arrange(tensor)[1] for tensor in steps}

    def view(self, access: Access, step: Step) -> MemoryOrder:
        tensor = access.tensor
        sizes = self._looped.sizes
        axes = self.order[tensor]
        order = permute(access.indices, axes)
        if len(set(order)) < len(order):
            return MemoryOrder(tuple(dict.fromkeys(order)), {}, False)
        follower = {}
        for previous, index, axis in zip(order, order[1:], axes[1:], strict=False):
            window = index in step.cuts and axis not in self._cut_axes(tensor)
            if not window and sizes[index.space] == sizes[tensor.spaces[axis]]:
                follower[previous] = index
        return MemoryOrder(order, follower, True)

    def _cut_axes(self, tensor: Tensor) -> list[int]:
        """Return the axes along which only a block of the tensor is in memory."""
        if tensor not in self._looped.in_slices:
            return []
        step = self._looped.graph.steps[tensor]
        return [step.result.indices.index(index) for index in step.cuts if index]

    def _entries_read(self, tensor: Tensor) -> float:
        """Return a tensor's size, or more if a reduction reads its entries again and again."""
        reads = (
            self._looped.extents(x).passes * self._looped.extents(x).volume(y.indices) for x, y in self._windows(tensor)
        )
        return max(self._looped.sizes.volume(tensor.spaces), sum(reads))

    def _windows(self, tensor: Tensor) -> list[tuple[Tensor, Access]]:
        """Return each step of a reduction that reads a part of this whole tensor, with its access."""
        looped = self._looped
        if tensor in looped.in_slices:
            return []
        readers = [x for x in dict.fromkeys(looped.graph.consumers[tensor]) if self._is_in_a_reduction(x)]
        return [(x, access) for x in readers for access in looped.graph.steps[x].operands if access.tensor is tensor]

    def _is_in_a_reduction(self, tensor: Tensor) -> bool:
        blocks = self._looped.blocks.get(self._looped.loop.get(tensor, tensor))
        return bool(blocks and blocks.is_reduction)

    def _with_leading_axes(self, tensor: Tensor, order: Permutation) -> Permutation:
        """Return an order in which the axes come first that keep a block's entries together."""
        leading = self._leading_axes(tensor)
        return (*(axis for axis in order if axis in leading), *(axis for axis in order if axis not in leading))

    def _leading_axes(self, tensor: Tensor) -> Collection[int]:
        """Return the axes along which a reduction cuts a whole tensor, or along which a large block has one entry."""
        steps = self._looped.graph.steps
        indices = steps[tensor].result.indices
        if windows := self._windows(tensor):
            return [
                axis for axis in range(len(indices)) if all(y.indices[axis] in steps[x].blocked for x, y in windows)
            ]
        extents = self._looped.extents(tensor)
        cut = self._cut_axes(tensor) if len(indices) > MOST_AXES else []
        return [axis for axis in cut if extents.volume([indices[axis]]) == 1]

    def _natural(self, step: Step) -> Permutation:
        """Return the layout that is cheapest for the step that writes it."""
        kept = step.result.indices
        if isinstance(step, Pack):
            order = step.packing.kept.indices + step.packing.summed.indices
        elif isinstance(step, Product) and step.packings:
            order = step.packings[0].kept.indices + step.packings[1].kept.indices
        elif isinstance(step, Product) and step.summed:
            extents = self._looped.extents(step.result.tensor)
            left, right = (self.view(operand, step) for operand in step.operands)
            _, matmul = cheapest_matmul(step, (left, right, None), extents, self._prices)
            order = matmul.loops + matmul.rows + matmul.columns
        elif self._is_in_a_reduction(step.result.tensor):
            # With the cut indices last, a transposition of the others moves whole blocks.
            order = (*(x for x in kept if x not in step.blocked), *(x for x in step.blocked if x in kept))
        else:
            widest = sorted(step.operands, key=lambda operand: -len(operand.indices))
            inside = self.view(widest[0], step).order if widest else ()
            order = tuple(index for index in kept if index not in inside) + inside
        return tuple(kept.index(index) for index in order)

    def _improve(self, tensor: Tensor) -> None:
        users = [tensor, *dict.fromkeys(self._looped.graph.consumers[tensor])]

        best = self.order[tensor]
        least = {user: self._arrange(user)[0] for user in users}
        if sum(price - self._ideal(user) for user, price in least.items()) * self._repeats < self._least_loss:
            return
        for order in self._orders_to_try(tensor, users):
            self.order[tensor] = order
            # With a lower bound for the steps not yet priced, most orders are ruled out by the first one.
            prices = {user: min(self._ideal(user), least[user]) for user in users}
            for user in users:
                prices[user] = self._arrange(user)[0]
                if sum(prices.values()) >= sum(least.values()):
                    break
            else:
                best = order
                least = prices
        self.order[tensor] = best

    def _orders_to_try(self, tensor: Tensor, users: Sequence[Tensor]) -> list[Permutation]:
        """Return the orders of a tensor's axes that keep together the groups of indices that one of its steps
        multiplies.
        """
        orders: dict[Permutation, None] = {}
        for step in (self._looped.graph.steps[user] for user in users):
            accesses = step.result, *step.operands
            for access in (x for x in accesses if x.tensor is tensor and len({*x.indices}) == len(x.indices)):
                others = [x for x in accesses if x is not access]
                for variant in [access] if access is step.result else self._variants(access, step):
                    orders |= dict.fromkeys(
                        tuple(map(variant.indices.index, x)) for x in self._suited(variant, others, step)
                    )
        orders |= dict.fromkeys(self._in_readers_orders(tensor, users))
        return list(dict.fromkeys(self._with_leading_axes(tensor, order) for order in orders))

    def _in_readers_orders(self, tensor: Tensor, users: Sequence[Tensor]) -> Iterator[Permutation]:
        """Yield orders that a product can write, with its rows and its columns in the order of a sum that reads it."""
        producer = self._looped.graph.steps[tensor]
        if not (isinstance(producer, Product) and producer.summed):
            return
        kept = producer.result.indices
        sides = [(index in producer.left.indices) - (index in producer.right.indices) for index in kept]
        for reader in (self._looped.graph.steps[user] for user in users[1:]):
            target = self.view(reader.result, reader).order
            for access in (x for x in reader.operands if x.tensor is tensor and {*x.indices} == {*target}):
                axes = sorted(range(len(kept)), key=lambda axis: target.index(access.indices[axis]))
                last_side = sides[axes[-1]]
                yield tuple(sorted(axes, key=lambda axis: (sides[axis] != 0, sides[axis] == last_side)))

    def _suited(self, access: Access, others: Sequence[Access], step: Step) -> Iterator[Group]:
        theirs = [[x for x in self.view(other, step).order if x in access.indices] for other in others]
        if not (isinstance(step, Product) and step.summed and len(others) == 2):
            yield from (tuple(order) for order in theirs if len(order) == len(access.indices))
            return
        loops = [x for x in theirs[0] if x in theirs[1]]
        groups = [[x for x in order if x not in loops] for order in theirs]
        own = [[x for x in self.view(access, step).order if x in group] for group in groups]
        for first, second in itertools.product(*zip(groups, own, strict=True)):
            for outer, inner in (first, second), (second, first):
                yield (*loops, *outer, *inner)
                # The first index of a group can also be a loop, which another step may be glad of.
                yield (*loops, *inner[:1], *outer, *inner[1:])

    def _ideal(self, tensor: Tensor) -> float:
        if tensor not in self._ideals:
            step = self._looped.graph.steps[tensor]
            extents = self._looped.extents(tensor)
            if isinstance(step, Product) and step.summed:
                self._ideals[tensor] = extents.passes * ideal_price(step, extents)
            else:
                self._ideals[tensor] = (
                    extents.passes * self._prices.in_order * sum(extents.volume(indices_of([x])) for x in step.operands)
                )
        return self._ideals[tensor] * self._weight(tensor)

    def _is_worth_a_search(self, price: float, tensor: Tensor) -> bool:
        """Return whether a step of this price repays a search among the ways to turn its operands."""
        return (price * self._weight(tensor) - self._ideal(tensor)) * self._repeats > self._least_loss / 100

    def _weight(self, tensor: Tensor) -> float:
        return 1 / self._repeats if self._looped.phase[tensor] == HOISTED else 1

    def _variants(self, access: Access, step: Step) -> Sequence[Access]:
        """Return the equivalent accesses that a step may read instead."""
        loop = self._looped.loop
        if access.tensor in loop and loop[access.tensor] is loop.get(step.result.tensor):
            source = self._looped.graph.steps[access.tensor]
            axes = [source.result.indices.index(index) for index in source.cuts if index]
            return [x for x in access.equivalents() if all(x.indices[axis] is access.indices[axis] for axis in axes)]
        return access.equivalents()

    def _arrange(self, tensor: Tensor) -> tuple[float, Step]:
        """Return the price of a step in the present layouts, and the step with its operands best turned."""
        step = self._looped.graph.steps[tensor]
        if isinstance(step, Product) and step.packings:
            return self._ideal(tensor), step  # The copies that pack its operands can read any layout.
        key = tensor, self.order[tensor], *(self.order[operand.tensor] for operand in step.operands)
        if key not in self._arranged:
            arrange = self._arrange_matmul if isinstance(step, Product) and step.summed else self._arrange_entrywise
            price, arranged = arrange(step)
            self._arranged[key] = price * self._looped.extents(tensor).passes * self._weight(tensor), arranged
        return self._arranged[key]

    def _arrange_matmul(self, step: Step) -> tuple[float, Step]:
        assert isinstance(step, Product)
        extents = self._looped.extents(step.result.tensor)
        spare = self._spare[step.result.tensor]
        options: list[tuple[float, Matmul, Product]] = []
        for left, right in itertools.product(*(self._variants(operand, step) for operand in step.operands)):
            if options and not self._is_worth_a_search(options[-1][0] * extents.passes, step.result.tensor):
                break
            turned = step if (left, right) == step.operands else replace(step, left=left, right=right)
            views = self.view(left, step), self.view(right, step), self.view(step.result, step)
            options.append((*cheapest_matmul(turned, views, extents, self._prices, spare), turned))
        price, matmul, turned = min(options, key=lambda option: option[0])
        return price, replace(turned, matmul=matmul)

    def _arrange_entrywise(self, step: Step) -> tuple[float, Step]:
        extents = self._looped.extents(step.result.tensor)

        def thick(order: Group) -> Group:
            return tuple(x for x in order if x not in step.blocked or extents.volume([x]) > 1)

        target = thick(self.view(step.result, step).order)

        def price(access: Access) -> float:
            order = thick(self.view(access, step).order)
            common = itertools.takewhile(lambda pair: pair[0] is pair[1], zip(order[::-1], target[::-1], strict=False))
            starts = self._prices.run * extents.volume(target[: -max(len(list(common)), 1)])
            if order == tuple(index for index in target if index in order):
                return starts + self._prices.in_order * extents.volume(order)
            each = self._prices.in_runs if order[-1] is target[-1] else self._prices.strided
            return starts + each * extents.volume(indices_of([access]))

        turned = step.rewritten(lambda access: min(self._variants(access, step), key=price))
        return sum(map(price, turned.operands)), turned
