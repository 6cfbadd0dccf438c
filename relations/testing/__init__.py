"""Property tests for systems and relations, on hypothesis. They sample, and never prove."""

try:
    import hypothesis  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "relations.testing needs hypothesis: install transys with its 'testing' extra"
    ) from error

from .contract import check_system
from .hunt import find_violation
from .strategies import finite_systems, plants, related_pairs

__all__ = ["check_system", "find_violation", "finite_systems", "plants", "related_pairs"]
