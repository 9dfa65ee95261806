"""The names of the cones, until `Problem` takes them."""

from dataclasses import dataclass

READY = False


@dataclass(frozen=True)
class SecondOrder:
    size: int


@dataclass(frozen=True)
class Exponential:
    pass


@dataclass(frozen=True)
class Power:
    alpha: tuple[float, ...]
