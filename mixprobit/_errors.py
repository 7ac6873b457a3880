"""The library's exceptions and warnings."""

import sys
import warnings


class InputError(ValueError):
    """An argument, a formula or a column cannot be used. The message names it and the cause."""


class LimitError(InputError):
    """The problem is past a stated limit of size. The message names what would work."""


class MixprobitWarning(UserWarning):
    """A result needs a second look: a singular fit, separation, a dropped column and the like."""


class ToleranceWarning(MixprobitWarning):
    """An integration error is above its tolerance. The result is the best found, and is flagged."""


def warn(message: str, category: type[Warning] = MixprobitWarning) -> None:
    """Warn from the first frame outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mixprobit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
