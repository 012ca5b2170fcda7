"""What one statistic showed, in words and as a figure's panel."""

from typing import Any, NamedTuple

import numpy as np


def _quantiles(values: np.ndarray) -> str:
    points = np.quantile(values, [0.05, 0.5, 0.95], method="nearest")
    return ", ".join(f"{point:.4g}" for point in points)


class Ranks(NamedTuple):
    """How often the starting state had each rank."""

    counts: np.ndarray

    def explain(self) -> str:
        """The shape of the histogram, and what it suggests."""
        shares = self.counts / self.counts.sum()
        excess, place = shares - shares.mean(), np.linspace(-1, 1, len(shares))
        bowl = place**2 - np.mean(place**2)
        tilt, curve = (excess @ v / (np.linalg.norm(v) or 1) for v in (place, bowl))
        if abs(tilt) >= abs(curve):
            shape = f"The sampler drifts {'down' if tilt > 0 else 'up'}wards from the true value"
        else:
            shape = f"The true value is too {'often' if curve > 0 else 'seldom'} at the extremes"
        return (
            f"{shape}: it ranked lowest in {shares[0]:.1%} of the paths and highest in "
            f"{shares[-1]:.1%}, where {shares.mean():.1%} is expected. A correct sampler that is "
            "not reversible, such as a systematic scan, also fails the rank test."
        )

    def draw(self, panel: Any) -> None:
        """A rank histogram."""
        from mcjax.results.plot_sampler_tests import draw_counts

        cells = len(self.counts)
        labels = [str(rank + 1) for rank in range(cells)]
        draw_counts(panel, self.counts, np.full(cells, 1 / cells), labels, "rank of the true value")


class Samples(NamedTuple):
    """A statistic after the sampler's steps, and in direct draws from the model."""

    fitted: np.ndarray
    direct: np.ndarray

    def explain(self) -> str:
        """Where the two samples differ most."""
        from mcjax.results.plot_sampler_tests import largest_difference

        at, fitted, direct = largest_difference(self.fitted, self.direct)
        text = (
            f"It is at most {at:.4g} in {fitted:.1%} of the sampler's states and in {direct:.1%} "
            f"of direct draws. Its 5%, 50% and 95% points are {_quantiles(self.fitted)}, and "
            f"should be near {_quantiles(self.direct)}."
        )
        if max(abs(self.fitted).max(), abs(self.direct).max()) < 1e-4:
            text += " If it is zero but for rounding, set tolerance= above that rounding."
        return text

    def draw(self, panel: Any) -> None:
        """The difference of the two ECDFs."""
        from mcjax.results.plot_sampler_tests import draw_two_samples

        draw_two_samples(panel, self.fitted, self.direct)


class Distribution(NamedTuple):
    """Sorted draws, and the claimed CDF at each."""

    values: np.ndarray
    cdf: np.ndarray

    def explain(self) -> str:
        """Where the draws are furthest from the distribution."""
        shares = np.searchsorted(self.values, self.values, "right") / len(self.values)
        worst = np.argmax(abs(shares - self.cdf))
        return (
            f"{shares[worst]:.1%} of the draws are at most {self.values[worst]:.4g}, where the CDF "
            f"has {self.cdf[worst]:.1%}."
        )

    def draw(self, panel: Any) -> None:
        """The difference between the ECDF and the CDF."""
        from mcjax.results.plot_sampler_tests import draw_one_sample

        draw_one_sample(panel, self.cdf)


class Cells(NamedTuple):
    """Counts of a discrete distribution's values, or of runs of its rare values."""

    counts: np.ndarray
    chances: np.ndarray
    labels: list[str]

    def explain(self) -> str:
        """The count that is furthest out."""
        expected = self.chances * self.counts.sum()
        worst = np.argmax(abs(self.counts - expected) / np.sqrt(expected))
        return (
            f"The value {self.labels[worst]} was drawn {self.counts[worst]:,} times, where "
            f"{expected[worst]:,.1f} are expected."
        )

    def draw(self, panel: Any) -> None:
        """The counts against their expectations."""
        from mcjax.results.plot_sampler_tests import draw_counts

        draw_counts(panel, self.counts, self.chances, self.labels, "value")


class Remark(NamedTuple):
    """A finding with no picture."""

    text: str

    def explain(self) -> str:
        """The finding."""
        return self.text
