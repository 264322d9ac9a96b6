"""From a spec to calls of the Python interface."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hbsae
from hbsae.cli.spec import Spec, read_spec
from hbsae.errors import SpecError, check_between, check_choice
from hbsae.results.result import Result
from hbsae.seeds import resolve_seed
from hbsae.survey.direct import DirectEstimates

_KINDS = {
    "normal-normal": "NormalNormal",
    "fay-herriot": "FayHerriot",
    "logistic-normal": "LogisticNormal",
}


@dataclass(frozen=True)
class Analysis:
    """A spec whose input has been read and checked, ready to fit."""

    spec: Spec
    inputs: list[Path]
    seed: int
    direct: DirectEstimates | None
    model: Any

    @classmethod
    def prepare(cls, path: Path) -> "Analysis":
        spec, inputs = read_spec(path)
        check_between("level", spec.level, 0, 1)
        seed, direct, model = resolve_seed(spec.seed), None, None
        if (spec.data is None) == (spec.survey is None):
            raise SpecError(f"The spec '{path}' needs either [data] or [survey], and not both.")
        if spec.model is not None:
            check_choice("[model] kind", spec.model.kind, _KINDS)
        elif spec.data is not None:
            raise SpecError(f"In the spec '{path}': the table [model] is missing.")
        else:
            spec.refuse("covariates", "priors", "sampler", because="without a [model]")
        if spec.survey is None:
            spec.refuse("indicators", because="on a table of direct estimates")
        else:
            survey = hbsae.Survey(spec.survey.file, **spec.survey.keywords("file"))
            direct = survey.direct(spec.indicators, seed=seed)
        if spec.model is not None:
            keywords = spec.model.keywords("kind", "method")
            keywords |= {"data": direct, "priors": hbsae.Priors(**spec.priors.keywords())}
            if spec.data:
                keywords |= {"data": spec.data.file, **spec.data.keywords("file")}
            if other := spec.covariates:
                keywords |= {"covariates": other.file, "covariate_area": other.area}
            model = getattr(hbsae, _KINDS[spec.model.kind])(**keywords)
        return cls(spec, inputs, seed, direct, model)

    def fit(self) -> Any:
        if self.spec.model is None:
            return self.direct
        settings = self.spec.sampler.keywords()
        return self.model.fit(method=self.spec.model.method, seed=self.seed, **settings)

    def summary(self, result: Result) -> dict[str, Any]:
        """The result's summary, with a spec in which the run's own choices are filled in."""
        summary, spec = result.summary(), self.spec.keywords()
        spec["seed"] = self.seed
        options = summary.pop("options")
        options |= options.pop("direct", {})
        for table, section in self.spec:
            if table in spec and hasattr(section, "keywords"):
                chosen = options.get(table, {} if table in ("priors", "sampler") else options)
                spec[table] |= {k: v for k, v in chosen.items() if k in type(section).model_fields}
        if "indicators" in options:
            spec["indicators"] = options["indicators"]
        if self.direct is not None:
            summary["national"] = self.direct.summary()["national"]
        summary |= {"seed": self.seed, "spec": _without_blanks(spec)}
        return {"title": self.spec.title, **summary}


def _without_blanks(spec: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_blanks(value) if isinstance(value, dict) else value
        for key, value in spec.items()
        if value is not None and value != {}
    }
