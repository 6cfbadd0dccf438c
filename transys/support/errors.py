"""The errors that transys raises beside ``ValueError``."""


class Unrealizable(Exception):
    """No controller meets the request on this abstraction, or none was found.

    From ``design``, ``best_confidence`` is the best one that was found, if any was. ``impossible``
    is true only where it is proved that no controller with inputs in range meets the request.
    """

    best_confidence: float | None = None
    impossible: bool = False


class OutOfDomain(Unrealizable, ValueError):
    """A controller was given a state from which it guarantees nothing."""


class CertificationError(Exception):
    """No certificate was found, or the given one fails its check."""
