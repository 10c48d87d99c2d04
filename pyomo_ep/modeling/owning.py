"""The base of the three blocks: what they own, and how they follow a change of variables."""

from collections.abc import Iterable
from typing import Any, TextIO

from pyomo.core.base.block import BlockData

from pyomo_ep.modeling.exposure import Exposure, Substitution


class OwningBlock(BlockData):
    """What the three blocks have in common. Class attributes serve pickles that lack a field."""

    _exposure: Exposure | None = None

    def __init__(self, component: Any) -> None:
        super().__init__(component)
        self._owned: list[Any] = []
        self._exported = False  # its conditions were replaced by the ep.mcp transformation

    def _exposable(self) -> Iterable[Any]:
        """The Vars and Expressions that transformations would not see by themselves."""
        return ()

    def _substitute(self, change: Substitution) -> None:
        raise NotImplementedError

    def _expose(self, items: Iterable[Any] = ()) -> None:
        """Call it after storing the `items`."""
        if self._exposure is not None:
            self._exposure.add(items)
        elif everything := list(self._exposable()):
            self._exposure = Exposure(self)
            self._exposure.add(everything)

    def _follow_transformations(self) -> None:
        self._expose()
        if self._exposure is not None and (change := self._exposure.take_substitution()):
            self._substitute(change)

    def _ownership(self) -> list[str]:
        raise NotImplementedError

    def _pprint_blockdata_components(self, ostream: TextIO, *args: Any) -> None:
        ostream.writelines(f"{line}\n" for line in self._ownership())
        super()._pprint_blockdata_components(ostream, *args)
