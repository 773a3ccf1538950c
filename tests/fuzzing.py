"""Feeding a reader arbitrary input."""

from collections import Counter

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hsfem_mpi import InputError


def texts_like(valid, alphabet):
    """A strategy for any text in the alphabet, or a valid text with a few characters put in."""
    slips = st.tuples(st.integers(0, len(valid)), st.text(alphabet, max_size=3))
    near = slips.map(lambda slip: valid[: slip[0]] + slip[1] + valid[slip[0] :])
    return st.text(alphabet, max_size=30) | near


def fuzz(inputs, attempt, examples, naming=""):
    """Call `attempt` on examples of the strategy `inputs`. It checks its own answer.

    An `InputError` must be one printable line that holds `naming`. Most examples are nonsense, but
    a reader that refuses nearly all of them, or nearly none, fails too.
    """
    outcomes = Counter()

    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(inputs)
    def try_one(example):
        try:
            attempt(example)
        except InputError as error:
            assert naming in str(error) and str(error).isprintable()
            outcomes["refused"] += 1
        else:
            outcomes["answered"] += 1

    try_one()
    assert min(outcomes["answered"], outcomes["refused"]) >= 0.02 * examples, outcomes
