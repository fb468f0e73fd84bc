"""Members that release 0.2.0 had without an underscore.

They serve the package's own folders, but a program may have used them. They still answer to their
former names, which neither `dir` nor an editor lists.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar


class FormerNames:
    """A base for a class whose `_former_names` have each gained a leading underscore."""

    _former_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        """Let a user's subclass override a member by its former name."""
        super().__init_subclass__(**options)
        for name in cls._former_names:
            if name in vars(cls):
                setattr(cls, f"_{name}", vars(cls)[name])

    if not TYPE_CHECKING:  # a type checker would take it to allow any attribute

        def __getattr__(self, name: str) -> Any:
            if name in self._former_names:
                return getattr(self, f"_{name}")
            return object.__getattribute__(self, name)  # which raises the usual error
