"""The settings and results that Hou and Liu print."""

from dataclasses import dataclass
from math import pi, sqrt

# The paper's epsilon over `basis.threshold`.
EPSILON_PER_THRESHOLD = 10 * sqrt(2 / pi)
TEST_COUNT = 5
TRUNCATION = 2e-3
SLOPE = 1.08


@dataclass(frozen=True)
class Row:
    threshold: float
    probe_count: int
    k_mean: float
    k_max: int | None
    error: float
    kl_error: float


ROWS = {
    "line": Row(1e-3, 50, 26.2, None, 1.83e-2, 1.81e-2),
    "gauss": Row(3e-4, 50, 16.5, 41, 4.46e-2, 9.60e-2),
    "jump": Row(1e-4, 50, 15.2, 40, 3.3e-2, 1.5e-1),
    "m36": Row(2e-3, 70, 17.6, 51, 1.04e-1, 4.42e-1),
}

CORRECTION = {
    "k_mean": 24.8,
    "exact": 2.078e-2,
    "uncorrected": 1.899e-2,
    "corrected": 2.062e-2,
    "interval": [2.042e-2, 2.082e-2],
    "spread": 2.3131e-3,
}
PLAIN_SAMPLING = {"corrected": 2.033e-2, "interval": [1.805e-2, 2.261e-2], "spread": 1.2361e-2}
