"""The rule for draws that have no result."""

from fracomp.support.errors import ModelError, warn

MOST_FAILED = 0.01
"""The share of the draws that may be left out. It moves no quantile by more than one percentile."""


def check_failures(failed: int, total: int, first: object, what: str = "draws") -> None:
    """Call this before summing up the draws that are left when some have failed.

    Draws do not fail at random, but at one end of some parameter's range. So those that are left
    stand for the whole only if very few are missing. Then there is a warning, which counts them.

    Args:
        failed: How many have no result.
        total: How many there are in all.
        first: Why the first of them failed: a sentence, or an error.
        what: What the user calls them.

    Raises:
        ModelError: If more than 1% failed.
    """
    count = f"{failed:,} of {total:,} {what} have no result"
    if failed > MOST_FAILED * total:
        raise ModelError(
            f"{count}. That is more than {MOST_FAILED:.0%}, so the rest would give a biased "
            f"answer. The first: {first}",
            f"Narrow the ranges that the {what} come from, or make the model valid at all of them.",
        )
    if failed:
        warn(f"{count}, and are left out. The first: {first}")
