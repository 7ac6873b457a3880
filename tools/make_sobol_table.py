"""Write mixprobit/_tables/sobol.npz from the table that SciPy installs.

Run from the project's root: ``python tools/make_sobol_table.py``.

The numbers are Joe and Kuo's (2008) primitive polynomials and initial direction numbers,
"new-joe-kuo-6.21201". Their licence is in NOTICE.md.
"""

from pathlib import Path

import numpy as np
import scipy.stats

TARGET = Path(__file__).resolve().parents[1] / "mixprobit" / "_tables" / "sobol.npz"
DIMENSIONS = 4096


def main() -> None:
    """Write the table."""
    with np.load(Path(scipy.stats.__file__).parent / "_sobol_direction_numbers.npz") as table:
        polynomials, initial = table["poly"][:DIMENSIONS], table["vinit"][:DIMENSIONS]
    np.savez_compressed(TARGET, polynomials=polynomials.astype(np.int32), initial=initial.astype(np.int32))


if __name__ == "__main__":
    main()
