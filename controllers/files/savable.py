"""The ``save`` method that controllers and designs share."""

from __future__ import annotations

import os
from typing import Any


class Savable:
    """Something that ``controllers.load`` can read back."""

    def save(self: Any, path: str | os.PathLike[str]) -> None:
        """Write this to one .npz file; see ``controllers.save``."""
        from controllers.storage import save

        save(self, path)
