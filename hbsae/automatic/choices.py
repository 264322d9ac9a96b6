"""What `auto` has decided: a kind of model, its options, and the reason for each."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hbsae.components.options import from_keywords
from hbsae.components.priors import Priors

FIELD_REASON = "near points may be alike. If they are not, it shrinks away."


@dataclass(frozen=True, eq=False)
class Decided:
    """The options that `auto` consults. Each is None until the user or `auto` has set it."""

    formula: Any
    exposure: Any = None
    events: Any = None
    unit: Any = None
    rates: str | None = None
    sampling: str | None = None
    smooth: bool | None = None
    finite_population: bool | None = None
    transform: str | None = None
    covariate_variance: Mapping[str, str] | None = None
    neighbours: Any = None
    spatial: str | None = None
    time: str | None = None
    errors: str | None = None
    weighted: bool | None = None
    contextual: Any = None


@dataclass
class Choice:
    """The decisions of `auto`. `given` are the user's own options, which none overrides."""

    given: Mapping[str, Any]
    kind: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)  # keywords of `Priors`
    reasons: list[str] = field(default_factory=list)

    @property
    def keywords(self) -> dict[str, Any]:
        """The model's keywords so far: the user's and the chosen ones."""
        priors = {"priors": Priors(**self.priors)} if self.priors else {}
        return {**self.given, **self.options, **priors}

    @property
    def decided(self) -> Decided:
        return from_keywords(Decided, self.keywords)

    def set_kind(self, kind: str, reason: str) -> None:
        self.kind = kind
        self.reasons.append(f"{_setting('kind', kind)}: {reason}")

    def set(self, name: str, value: Any, reason: str) -> None:
        if self.given.get(name) is None:
            self.options[name] = value
            self.reasons.append(f"{_setting(name, value)}: {reason}")

    def set_prior(self, name: str, value: Any, reason: str) -> None:
        self.priors[name] = value
        self.reasons.append(f"{_setting(name, value)}: {reason}")

    def set_formula(self, formula: str, reason: str) -> None:
        self.options["formula"] = formula
        self.reasons.append(reason)

    @property
    def record(self) -> dict[str, Any]:
        priors = {"priors": self.priors} if self.priors else {}
        return {"kind": self.kind, **self.options, **priors, "reasons": self.reasons}

    def __str__(self) -> str:
        wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
        return "\n".join(["The model was chosen automatically.", *map(wrapper.fill, self.reasons)])


def _setting(name: str, value: Any) -> str:
    """Write a setting as a spec would have it."""
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, list) else str(value).lower()
    if isinstance(value, str):
        text = f'"{value}"'
    return f"{name} = {text}"
