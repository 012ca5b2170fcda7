"""Bayesian linear regression with a conjugate prior, whose evidence is known exactly."""

import math
from typing import Any

import jax
import numpy as np

from mcjax.common import checks
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel
from mcjax.kernels.metropolis import random_walk
from mcjax.products import PartitionFunction, partition_function


class Regression:
    """responses ~ N(design · w, noise²) with w ~ N(0, prior_scale²), each independently."""

    def __init__(
        self, design: Any, responses: Any, *, noise: float = 1.0, prior_scale: float = 1.0
    ) -> None:
        self.design, self.responses = (np.asarray(x, np.float64) for x in (design, responses))
        if self.design.ndim != 2 or self.responses.shape != self.design.shape[:1]:
            raise InputError("design must be [observation, coefficient], with a response for each.")
        self.noise = checks.positive("noise", noise)
        self.prior_scale = checks.positive("prior_scale", prior_scale)
        self._constant = -len(self.design) * math.log(2 * math.pi * self.noise**2) / 2

    @classmethod
    def simulated(cls, seed: int, observations: int, coefficients: int, **scales: float) -> Any:
        """A model whose data are drawn from itself, with a standard normal design."""
        random = np.random.default_rng(seed)
        design = random.normal(size=(observations, coefficients))
        truth = random.normal(0, scales.get("prior_scale", 1.0), coefficients)
        return cls(design, random.normal(design @ truth, scales.get("noise", 1.0)), **scales)

    def log_prior(self, weights: jax.Array) -> jax.Array:
        """Up to a constant."""
        return -0.5 * ((weights / self.prior_scale) ** 2).sum()

    def log_likelihood(self, weights: jax.Array) -> jax.Array:
        """With all its constants."""
        residuals = (self.responses - (self.design * weights).sum(axis=1)) / self.noise
        return self._constant - 0.5 * (residuals**2).sum()

    def start(self, key: jax.Array) -> jax.Array:
        """A draw from the prior."""
        return self.prior_scale * jax.random.normal(key, self.design.shape[1:])

    def kernel(self, beta: Any) -> Kernel:
        """A random walk on prior times likelihood to the power β. `evidence` tunes its own."""
        curvature = self.prior_scale**-2 + beta * (self.design**2).sum(axis=0) / self.noise**2
        logdensity = lambda weights: self.log_prior(weights) + beta * self.log_likelihood(weights)
        return random_walk(logdensity, 2.38 * (curvature * len(curvature)) ** -0.5)

    def evidence(self, key: jax.Array, **options: Any) -> PartitionFunction:
        """Estimate the evidence. The options are those of `partition_function`."""
        model: dict[str, Any] = {"log_prior": self.log_prior, "log_likelihood": self.log_likelihood}
        return partition_function(key, start=self.start, **model, **options)

    def exact_log_evidence(self) -> float:
        """The log density of the responses with the coefficients integrated out."""
        scaled, targets = self.design * self.prior_scale / self.noise, self.responses / self.noise
        precision = np.eye(scaled.shape[1]) + scaled.T @ scaled
        mode = np.linalg.solve(precision, scaled.T @ targets)
        misfit = np.sum((targets - scaled @ mode) ** 2) + mode @ mode
        return float(self._constant - (misfit + np.linalg.slogdet(precision)[1]) / 2)
