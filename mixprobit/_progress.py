"""A progress bar for long work, shown only when a person is watching."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_DELAY = 2.0  # seconds before the bar appears


@contextlib.contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each step."""
    if "ipykernel" not in sys.modules and not (sys.stderr and sys.stderr.isatty()):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, delay=_DELAY, leave=False, unit=" steps") as bar:
        yield bar.update
