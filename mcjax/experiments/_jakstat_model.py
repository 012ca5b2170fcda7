"""The `[model]` table of the JAK-STAT configs."""

from typing import Annotated, Literal

from pydantic import Field

from mcjax import ode
from mcjax.kernels.base import Kernel
from mcjax.models import jakstat
from mcjax.runner.config import Positive, Section


class JakstatSection(Section):
    """Which property is tested, how the walk proposes, and how the ODE is solved."""

    property: Literal["transient", "reaches"] = "transient"
    scale: Annotated[list[Positive], Field(min_length=4, max_length=4)] = list(jakstat.SCALE)  # noqa: RUF012
    solver: Literal["fixed", "adaptive"] = "fixed"
    step: Positive = jakstat.FAST.step
    rtol: Positive = 1e-5
    atol: Positive = 1e-7

    def method(self) -> ode.FixedStep | ode.Diffrax:
        """The solver."""
        if self.solver == "fixed":
            return ode.FixedStep(self.step)
        return ode.Diffrax(rtol=self.rtol, atol=self.atol)

    def kernel(self) -> Kernel:
        """The random walk on the posterior."""
        return jakstat.kernel(method=self.method(), scale=self.scale, property=self.property)

    def published_mean(self) -> float | None:
        """The paper's E f, if this is the property behind it."""
        return jakstat.PUBLISHED_MEAN if self.property == "transient" else None
