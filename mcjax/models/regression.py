"""Bayesian linear regression with a conjugate prior, whose evidence is known exactly."""

import math
from typing import Any

import jax
import numpy as np

from mcjax.common import validate
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel
from mcjax.kernels.metropolis import random_walk
from mcjax.products import PartitionFunction, partition_function


class Regression:
    """Linear regression with responses ~ N(design · w, noise²) and w ~ N(0, prior_scale²).

    Args:
        design: The predictors, [observation, coefficient].
        responses: One for each observation.
        noise: The known standard deviation of each response.
        prior_scale: The prior standard deviation of each coefficient.
    """

    def __init__(
        self, design: Any, responses: Any, *, noise: float = 1.0, prior_scale: float = 1.0
    ) -> None:
        self.design, self.responses = (np.asarray(x, np.float64) for x in (design, responses))
        if self.design.ndim != 2 or self.responses.shape != self.design.shape[:1]:
            raise InputError("design must be [observation, coefficient], with a response for each.")
        self.noise = validate.positive("noise", noise)
        self.prior_scale = validate.positive("prior_scale", prior_scale)
        self._constant = -len(self.design) * math.log(2 * math.pi * self.noise**2) / 2

    @classmethod
    def simulated(cls, seed: int, observations: int, coefficients: int, **scales: float) -> Any:
        """Simulate a data set from the model, with a standard normal design.

        Args:
            seed: The seed of NumPy's generator.
            observations, coefficients: The design's shape.
            **scales: `noise` and `prior_scale`.

        Returns:
            The `Regression` on those data.
        """
        random = np.random.default_rng(seed)
        design = random.normal(size=(observations, coefficients))
        truth = random.normal(0, scales.get("prior_scale", 1.0), coefficients)
        return cls(design, random.normal(design @ truth, scales.get("noise", 1.0)), **scales)

    def log_prior(self, weights: jax.Array) -> jax.Array:
        """The log prior density of the coefficients `weights`, up to a constant."""
        return -0.5 * ((weights / self.prior_scale) ** 2).sum()

    def log_likelihood(self, weights: jax.Array) -> jax.Array:
        """The log likelihood of the coefficients `weights`, with all its constants."""
        residuals = (self.responses - (self.design * weights).sum(axis=1)) / self.noise
        return self._constant - 0.5 * (residuals**2).sum()

    def start(self, key: jax.Array) -> jax.Array:
        """Coefficients drawn from the prior with `key`."""
        return self.prior_scale * jax.random.normal(key, self.design.shape[1:])

    def kernel(self, beta: Any) -> Kernel:
        """A random walk on the prior times the likelihood to the power `beta`.

        Its scale is the usual 2.38 / √dimension times each conditional standard deviation.
        `evidence` does not use it, and tunes its own.
        """
        curvature = self.prior_scale**-2 + beta * (self.design**2).sum(axis=0) / self.noise**2
        logdensity = lambda weights: self.log_prior(weights) + beta * self.log_likelihood(weights)
        return random_walk(logdensity, 2.38 * (curvature * len(curvature)) ** -0.5)

    def evidence(self, key: jax.Array, **options: Any) -> PartitionFunction:
        """Estimate the evidence, the density of the responses.

        Args:
            key: A JAX key.
            **options: Those of `mcjax.products.partition_function`, such as `precision`.

        Returns:
            A `PartitionFunction`.
        """
        model: dict[str, Any] = {"log_prior": self.log_prior, "log_likelihood": self.log_likelihood}
        return partition_function(key, start=self.start, **model, **options)

    def exact_log_evidence(self) -> float:
        """The log density of the responses with the coefficients integrated out."""
        scaled, targets = self.design * self.prior_scale / self.noise, self.responses / self.noise
        precision = np.eye(scaled.shape[1]) + scaled.T @ scaled
        mode = np.linalg.solve(precision, scaled.T @ targets)
        misfit = np.sum((targets - scaled @ mode) ** 2) + mode @ mode
        return float(self._constant - (misfit + np.linalg.slogdet(precision)[1]) / 2)
