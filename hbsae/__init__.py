"""Hierarchical Bayes small area estimation.

The names below are the public interface. They load on first use, so that importing is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hbsae.errors import ConvergenceWarning, DataError, HbsaeError, HbsaeWarning, SpecError
from hbsae.version import __version__

if TYPE_CHECKING:
    from hbsae import plot
    from hbsae.census.population import Population
    from hbsae.components.priors import Priors
    from hbsae.fits.comparison import compare
    from hbsae.fits.loading import load
    from hbsae.models.logistic_mixed import LogisticMixed
    from hbsae.models.logistic_normal import LogisticNormal
    from hbsae.models.nested_error import NestedError
    from hbsae.models.normal_normal import FayHerriot, NormalNormal
    from hbsae.report.page import write_report
    from hbsae.report.workbook import write_excel
    from hbsae.results.composites import dashboard
    from hbsae.results.flags import Flags
    from hbsae.results.typology import compare_areas
    from hbsae.studies.eusilc import generate_eusilc
    from hbsae.studies.harness import simulate
    from hbsae.survey.factor import Factor
    from hbsae.survey.survey import Survey
    from hbsae.tables.file import File

_HOMES = {
    "Factor": "survey.factor",
    "FayHerriot": "models.normal_normal",
    "File": "tables.file",
    "Flags": "results.flags",
    "LogisticMixed": "models.logistic_mixed",
    "LogisticNormal": "models.logistic_normal",
    "NestedError": "models.nested_error",
    "NormalNormal": "models.normal_normal",
    "Population": "census.population",
    "Priors": "components.priors",
    "Survey": "survey.survey",
    "compare": "fits.comparison",
    "compare_areas": "results.typology",
    "dashboard": "results.composites",
    "generate_eusilc": "studies.eusilc",
    "load": "fits.loading",
    "simulate": "studies.harness",
    "write_excel": "report.workbook",
    "write_report": "report.page",
}

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Factor",
    "FayHerriot",
    "File",
    "Flags",
    "HbsaeError",
    "HbsaeWarning",
    "LogisticMixed",
    "LogisticNormal",
    "NestedError",
    "NormalNormal",
    "Population",
    "Priors",
    "SpecError",
    "Survey",
    "__version__",
    "compare",
    "compare_areas",
    "dashboard",
    "generate_eusilc",
    "load",
    "plot",
    "simulate",
    "write_excel",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("hbsae.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'hbsae' has no attribute '{name}'")
    return getattr(import_module(f"hbsae.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
