"""The errors that transys raises beside ``ValueError``."""


class Unrealizable(Exception):
    """No controller meets the request on this abstraction.

    From ``design``, ``best_confidence`` is the best one that can be met, if any can.
    """

    best_confidence: float | None = None


class OutOfDomain(Unrealizable, ValueError):
    """A controller was given a state from which it guarantees nothing."""


class CertificationError(Exception):
    """No certificate was found, or the given one fails its check."""
