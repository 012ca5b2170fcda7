"""The base of every experiment's config, and the kinds of value that configs hold."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _only_numbers(value: Any) -> Any:
    if isinstance(value, bool | str):
        raise ValueError("should be a number, without quotes")
    return value


Number = Annotated[float, BeforeValidator(_only_numbers), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Whole = Annotated[int, BeforeValidator(_only_numbers), Field(ge=0, lt=2**63)]
Count = Annotated[Whole, Field(ge=1)]


class Section(BaseModel):
    """A table in a config. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


class BaseConfig(Section):
    """The keys that every config has.

    `--chains`, `--steps` and `--burn-in` set the keys `chains`, `steps` and `burn_in`, in the
    experiments that have them. Validators find the config file's folder in
    ``info.context["folder"]``.
    """

    experiment: str
    description: str = ""
    seed: Annotated[Whole, Field(lt=2**32)] = 0

    def as_first_released(self) -> Self:
        """What the first release made of the same keys. Its folders do not say which were given."""
        return self

    def input_files(self) -> list[Path]:
        """The user's files that the run reads. If they change, a checkpoint no longer applies."""
        return []
