"""What is known of a family over its whole range."""

from dataclasses import dataclass

from ..core.records import record


@record("certificate")
@dataclass(frozen=True, repr=False)
class Certificate:
    """The property that a family's members have, and how that was established.

    Attributes
    ----------
    property : str or None
        "stability", "passivity", "L2 gain", "dissipativity", or None where nothing is claimed.
    proven : bool
        True where an argument covers the whole range; False where points were checked.
    evidence : str
        The argument, or the number of points and the margin.
    """

    property: str | None
    proven: bool
    evidence: str

    def __repr__(self) -> str:
        if self.property is None:
            return f"No property is guaranteed. {self.evidence}"
        status = "proven on the whole range" if self.proven else "checked at points, not proven"
        return f"{self.property}: {status}. {self.evidence}"
