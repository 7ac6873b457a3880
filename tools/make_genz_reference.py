"""Store the outputs of Genz's own MVNDST, as SciPy 1.13 wraps it, on varied calls.

Run it in an environment of its own, since later versions of SciPy have no such wrapper:

    python -m venv build/genz && build/genz/bin/pip install scipy==1.13.1
    build/genz/bin/python tools/make_genz_reference.py
"""

import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from scipy.stats import _mvn

TARGET = Path(__file__).parent.parent / "validation" / "data" / "reference" / "genz.json.gz"


def correlation(rng: np.random.Generator, d: int) -> np.ndarray:
    """Wishart, one-factor, autoregressive, equicorrelated or exactly singular."""
    kind, index = rng.integers(5), np.arange(d)
    if kind == 2:
        return np.asarray(rng.uniform(-0.9, 0.9) ** np.abs(index - index[:, None]))
    if kind == 3:
        return np.where(np.eye(d), 1.0, round(rng.uniform(0, 0.9), 3))
    root = rng.normal(size=(d, {0: d + 3, 1: 1, 4: max(d - 1, 1)}[int(kind)]))
    cov = root @ root.T + (kind == 1) * np.eye(d)
    scale = np.sqrt(np.diag(cov))
    return np.asarray(np.clip(cov / scale / scale[:, None], -1, 1))


def call(rng: np.random.Generator, name: str) -> dict[str, Any]:
    d = int(rng.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 10, 15, 20]))
    r, infin = correlation(rng, d), rng.choice([-1, 0, 1, 2], d, p=[0.1, 0.4, 0.2, 0.3])
    lower, upper = (-rng.uniform(-0.3, 2.5, d)).round(3), rng.uniform(0.4, 2.5, d).round(3)
    if name == "mvndst":
        arguments = [lower, upper, infin, r[np.tril_indices(d, -1)]]
        error, value, _ = _mvn.mvndst(*arguments[:3], arguments[3] if d > 1 else [0.0], 200_000, 1e-6, 0)
    else:
        scale = rng.uniform(0.2, 5, d).round(2)
        limits = np.where(infin >= 1, lower, -np.inf) * scale, np.where(infin % 2 == 0, upper, np.inf) * scale
        arguments = [
            *limits,
            (rng.normal(0, 0.3, (d, rng.integers(1, 4))) * scale[:, None]).round(3),
            r * scale * scale[:, None],
        ]
        runs = [_mvn.mvnun(*arguments, 50_000, 1e-6, 0)[0] for _ in range(10)]  # it reports no error of its own
        error, value = 3.5 * np.std(runs, ddof=1) / np.sqrt(len(runs)), np.mean(runs)
    return {"function": name, "args": [a.tolist() for a in arguments], "value": float(value), "error": float(error)}


def main() -> None:
    rng = np.random.default_rng(0)
    calls = [call(rng, name) for name in ["mvndst"] * 240 + ["mvnun"] * 80]
    TARGET.write_bytes(gzip.compress(json.dumps({"scipy": scipy.__version__, "calls": calls}).encode(), mtime=0))


if __name__ == "__main__":
    main()
