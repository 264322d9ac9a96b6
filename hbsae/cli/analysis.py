"""From a spec to calls of the Python interface."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hbsae
from hbsae.cli.spec import Spec, read_spec
from hbsae.errors import check_between, check_choice
from hbsae.models.area_model import AreaModel
from hbsae.results.result import Result

_KINDS = {
    "normal-normal": "NormalNormal",
    "fay-herriot": "FayHerriot",
    "logistic-normal": "LogisticNormal",
}


@dataclass(frozen=True)
class Analysis:
    """A spec whose input has been read and checked, ready to fit."""

    path: Path
    spec: Spec
    model: AreaModel

    @classmethod
    def prepare(cls, path: Path) -> "Analysis":
        spec = read_spec(path)
        check_between("level", spec.level, 0, 1)
        check_choice("[model] kind", spec.model.kind, _KINDS)
        keywords = spec.data.keywords("file") | spec.model.keywords("kind", "method")
        if spec.covariates:
            keywords |= {"covariates": spec.covariates.file, "covariate_area": spec.covariates.area}
        model = getattr(hbsae, _KINDS[spec.model.kind])(
            data=spec.data.file, priors=hbsae.Priors(**spec.priors.keywords()), **keywords
        )
        return cls(path, spec, model)

    @property
    def inputs(self) -> list[Path]:
        return [self.path, *self.spec.files]

    def fit(self) -> Any:
        spec = self.spec
        return self.model.fit(method=spec.model.method, seed=spec.seed, **spec.sampler.keywords())

    def summary(self, result: Result) -> dict[str, Any]:
        """The result's summary, with a spec in which the run's own choices are filled in."""
        summary, spec = result.summary(), self.spec.keywords()
        options = summary.pop("options")
        spec["data"]["unit"] = options.pop("unit")
        spec["priors"] = options.pop("priors", {})
        spec["sampler"] = options.pop("sampler", {})
        spec["seed"] = summary["seed"] = spec["sampler"].pop("seed", self.spec.seed)
        spec["model"] |= options
        return {"title": self.spec.title, **summary, "spec": _without_blanks(spec)}


def _without_blanks(spec: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_blanks(value) if isinstance(value, dict) else value
        for key, value in spec.items()
        if value is not None and value != {}
    }
