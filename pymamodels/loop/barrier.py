"""Where IPOPT's barrier parameter stays in a layer with a horizon."""

from typing import Literal, TypeAlias

Barrier: TypeAlias = float | Literal["auto"] | None
