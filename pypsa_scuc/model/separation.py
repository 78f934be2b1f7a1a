"""What a separator is: it screens a point of the master, and adds rows that cut it off."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

from pypsa_scuc.arrays import Floats


@dataclass(frozen=True)
class SeparationResult:
    """What screening one point has found and done."""

    violations: int = 0
    #: MW: the largest violation that has no price.
    worst: float = 0.0
    #: The number of rows added to the master.
    added: int = 0
    #: What priced violations really cost, less what the master's solution pays for them.
    unpaid: float = 0.0
    #: False if screening stopped at the first failures.
    is_complete: bool = True
    #: MW: the largest violation that has a price.
    worst_priced: float = 0.0
    #: A method's own counts and times, which become columns of ``result.iterations``.
    figures: dict[str, float] = field(default_factory=dict)

    def __add__(self, other: "SeparationResult") -> "SeparationResult":
        names = self.figures | other.figures
        return SeparationResult(
            self.violations + other.violations,
            max(self.worst, other.worst),
            self.added + other.added,
            self.unpaid + other.unpaid,
            self.is_complete and other.is_complete,
            max(self.worst_priced, other.worst_priced),
            {x: self.figures.get(x, 0) + other.figures.get(x, 0) for x in names},
        )


class Purpose(Enum):
    """What the rows of a round are for, which matters where a separator has discrete choices."""

    #: Only the rows that are quickly found, since another round follows in any case.
    ROWS = auto()
    #: Only rows that tighten an LP.
    BOUND = auto()
    #: Heuristic cuts that settle a choice, to reach a secure schedule.
    HEURISTIC = auto()
    #: Whatever it takes to cut the point off and keep the optimum.
    PROOF = auto()


class Separator(Protocol):
    """Enforces one kind of requirement that the master does not hold from the start."""

    #: Whether that takes discrete choices, such as which branch to open.
    has_choices: bool

    def separate(self, x: Floats, purpose: Purpose) -> SeparationResult:
        """Screen a point of the master, and add rows that cut it off if it fails."""
