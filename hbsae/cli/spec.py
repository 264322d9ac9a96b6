"""Reading a spec file. Only keys and types are checked here; the Python interface checks values."""

import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)

import hbsae
from hbsae.errors import SpecError, suggestion


def _beside_spec(file: str, info: ValidationInfo) -> str:
    assert info.context is not None
    if "\0" in file:
        raise ValueError(f"{file!r} is not a path.")
    path = os.path.abspath(info.context["folder"] / os.path.expanduser(file))
    info.context["files"].append(Path(path))
    return path


def _beside_spec_if_file(name: str, info: ValidationInfo) -> str:
    path = _beside_spec(name, info)
    return path if os.path.isfile(path) else name


PathName = Annotated[str, AfterValidator(_beside_spec)]
ColumnOrPath = Annotated[str, AfterValidator(_beside_spec_if_file)]
Names = str | list[str]


class Section(BaseModel):
    """A key left at None takes the default of the Python keyword of the same name."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                homes = [s.place() for s in Section.__subclasses__() if key in s.model_fields]
                hint = f"It belongs {homes[0]}." if homes else suggestion(key, cls.model_fields)
                raise ValueError(f"unknown key '{key}' {cls.place()}. {hint}")
        return given

    @classmethod
    def place(cls) -> str:
        name = re.sub(r"\B([A-Z])", r"_\1", cls.__name__).lower()
        return "at the top of the file" if cls is Spec else f"in [{name}]"

    def keywords(self, *without: str) -> dict[str, Any]:
        return {key: _opened(v) for key, v in self if v is not None and key not in without}


class FileTable(Section):
    """A file with the settings that say how to read it."""

    path: PathName
    decimal: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None

    @classmethod
    def place(cls) -> str:
        return "in a file's own table, as in file = { path = ... }"


File = PathName | FileTable


def _opened(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_opened, value))
    return hbsae.File(**value.keywords()) if isinstance(value, FileTable) else value


class Data(Section):
    file: File
    area: Names
    n: str | None = None
    n_effective: str | None = None
    variance: Names | None = None
    se: Names | None = None
    cv_pct: Names | None = None
    unit: Names | None = None


class Survey(Section):
    file: File
    area: Names
    welfare: str | None = None
    weights: str | None = None
    members: str | None = None
    strata: Names | None = None
    psu: Names | None = None
    household: Names | None = None
    self_representing: str | list[str | int] | None = None
    single_psu: str | None = None
    replicates: int | None = None
    replicate_weights: Names | None = None
    replicate_method: str | float | None = None
    margins: File | list[File] | dict[str, dict[str, float]] | None = None
    domain_sizes: ColumnOrPath | FileTable | None = None
    equivalise: dict[str, str | bool] | None = None
    bottom_code: float | None = None
    score: str | None = None
    deprivation_items: dict[str, list[str]] | None = None
    cluster: Names | None = None
    exclude_missing: bool | None = None


class Population(Section):
    file: File
    area: Names
    weights: str | None = None
    size: str | None = None
    excludes_sample: bool | None = None
    cluster: Names | None = None
    groups: str | list[Names] | None = None
    scratch: PathName | None = None


class Factor(Section):
    name: str
    continuous: Names | None = None
    binary: Names | None = None
    dashboard: bool = False


class Covariates(Section):
    file: File
    area: Names | None = None


class Model(Section):
    kind: str
    formula: Names
    method: str = "hb"
    estimator: str | None = None
    correlated: bool | None = None
    sampling: str | None = None
    smooth: bool | None = None
    covariate_variance: dict[str, str] | None = None
    effect_scale: str | None = None
    transform: str | None = None
    shift: float | None = None
    power: float | None = None
    score_transform: str | None = None
    weighted: bool | None = None
    robust: bool | float | None = None
    robust_effects: str | None = None
    simulations: int | None = None
    bootstrap: int | None = None
    subsample: int | None = None
    cluster_means: Names | None = None
    errors: str | None = None
    variance_formula: str | None = None
    by_stratum: str | None = None


class Priors(Section):
    area_effects: str | None = None
    scale: float | list[float] | None = None
    coefficient_sd: float | None = None
    unit_scale: float | None = None


class Sampler(Section):
    chains: int | None = None
    draws: int | None = None
    burn_in: int | None = None
    thin: int | None = None
    engine: str | None = None
    target_accept: float | None = None


class Flags(Section):
    caution: float | None = None
    suppress: float | None = None
    symmetric: bool | None = None


class Benchmark(Section):
    weights: str | None = None
    lookup: File | None = None
    targets: float | File | dict[str, float | dict[str, float]]
    by: Names | None = None
    method: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _file_or_values(cls, given: Any) -> Any:
        """Name a blank or non-numeric value, which the union would report as a faulty file."""
        targets = given.get("targets") if isinstance(given, dict) else None
        if isinstance(targets, dict) and "path" not in targets:
            for name, values in targets.items():
                for group, value in values.items() if isinstance(values, dict) else [("", values)]:
                    if isinstance(value, bool) or not isinstance(value, int | float):
                        raise ValueError(
                            f"the target {f'{name} {group}'.strip()} must be a number, not "
                            f"{value!r}."
                        )
        return given


class Aggregate(Section):
    weights: str | None = None
    lookup: File | None = None
    by: Names | None = None
    indicators: Names | None = None


class CompareAreas(Section):
    weights: str | None = None
    lookup: File | None = None
    indicators: list[str] | None = None
    national: dict[str, float] | None = None
    constrained: bool | None = None
    components: int | None = None
    groups: int | None = None


class Ranks(Section):
    ascending: bool | None = None


class Exceedance(Section):
    value: float | dict[str, float]


class Differences(Section):
    areas: list[str | int] | None = None


class Select(Section):
    direction: str | None = None
    criterion: str | None = None
    keep: Names | None = None


class Sensitivity(Section):
    priors: dict[str, Priors] | None = None


class Map(Section):
    file: PathName
    area: Names | None = None


class Spec(Section):
    title: str | None = None
    seed: int | None = None
    level: float = 0.95
    data: Data | None = None
    survey: Survey | None = None
    population: Population | None = None
    factor: Factor | None = None
    covariates: Covariates | None = None
    indicators: dict[str, str | dict[str, Any]] | None = None
    model: Model | None = None
    priors: Priors = Priors()
    sampler: Sampler = Sampler()
    flags: Flags = Flags()
    select: Select | None = None
    sensitivity: Sensitivity | None = None
    benchmark: Benchmark | None = None
    aggregate: Aggregate | None = None
    ranks: Ranks | None = None
    exceedance: Exceedance | None = None
    differences: Differences | None = None
    compare_areas: CompareAreas | None = None
    map: Map | None = None

    def refuse(self, *tables: str, because: str) -> None:
        """No table may be ignored silently."""
        for table in tables:
            if table in self.model_fields_set:
                raise SpecError(f"[{table}] has no effect {because}. Remove it.")


_TYPES = {
    "string_type": "a text in quotes",
    "int_type": "a whole number",
    "float_type": "a number",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}


def read_spec(path: Path) -> tuple[Spec, list[Path]]:
    """The spec, and the files that a run of it reads."""
    files = [path]
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SpecError(
            f"Cannot open the spec '{path}': {error.strerror}. Check the path; `hbsae example` "
            "lists specs to start from."
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise SpecError(f"The spec '{path}' is not valid TOML in UTF-8: {error}.") from None
    try:
        return Spec.model_validate(given, context={"folder": path.parent, "files": files}), files
    except ValidationError as error:
        raise SpecError(f"In the spec '{path}': {_explain(error.errors())}") from None


def _explain(errors: list[Any]) -> str:
    errors = [error for error in errors if error["loc"][:2] == errors[0]["loc"][:2]]
    # Of a union, the alternative that the user meant is the one that failed on more than its type.
    errors = [
        error for error in errors if "FileTable" in error["loc"] and error["type"] != "model_type"
    ] or errors
    first = errors[0]
    if first["type"] == "value_error":
        return str(first["ctx"]["error"])
    # Inside a union, pydantic appends each alternative's name to the location.
    location = [
        part
        for part in first["loc"]
        if part not in ("str", "int", "float", "bool", "FileTable") and _is_key(part)
    ]
    key = f"[{location[0]}] {'.'.join(location[1:])}".strip() if location[1:] else location[0]
    if first["type"] == "missing":
        return f"{key} is missing." if location[1:] else f"the table [{key}] is missing."
    if len((deepest := max(errors, key=lambda error: len(error["loc"])))["loc"]) > 4:
        wanted_value = _TYPES.get(deepest["type"], deepest["msg"])
        return f"each value in {key} must be {wanted_value}, not {deepest['input']!r}."
    if items := [error for error in errors if isinstance(error["loc"][-1], int)]:
        wanted_item = _TYPES.get(items[0]["type"], items[0]["msg"])
        return f"each item of {key} must be {wanted_item}, not {items[0]['input']!r}."
    same_key = [e for e in errors if e["loc"][: len(location)] == tuple(location)]
    wanted = dict.fromkeys(_TYPES.get(error["type"], error["msg"]) for error in same_key)
    return f"{key} must be {' or '.join(wanted)}, not {first['input']!r}."


def _is_key(part: str | int) -> bool:
    return isinstance(part, str) and "[" not in part
