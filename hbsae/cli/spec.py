"""Reading a spec. Its keys and their types come from the Python interface, which checks values."""

import inspect
import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import pandas as pd
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    create_model,
    model_validator,
)

import hbsae
from hbsae.components.data.areas import TABLE_OPTIONS
from hbsae.errors import SpecError, suggestion
from hbsae.models.kinds import KINDS
from hbsae.results.result import Result
from hbsae.samplers.settings import Settings
from hbsae.tables.estimates.error_columns import DirectColumns
from hbsae.tables.estimates.layout import Layout
from hbsae.tables.formats.read import Source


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
    """A table of a spec. A key left at None takes the default of the Python keyword."""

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
        if cls is FileTable:
            return "in a file's own table, as in file = { path = ... }"
        return "at the top of the file" if cls is Spec else f"in [{name}]"

    def keywords(self, *without: str) -> dict[str, Any]:
        return {key: _opened(v) for key, v in self if v is not None and key not in without}


def _in_toml(hint: Any) -> Any:
    """Return a Python keyword's type in a spec, with a path where the keyword takes a table."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Sequence:
        return list[_in_toml(arguments[0])]  # type: ignore[misc]
    if origin is Mapping:
        return dict[str, _in_toml(arguments[1])]  # type: ignore[misc]
    if origin not in (Union, UnionType):
        return str | int if hint is object else hint
    paths = (
        [File if pd.DataFrame in arguments else PathName] if os.PathLike[str] in arguments else []
    )
    others = set(get_args(Source) if paths else ()) | {type(None)}
    return reduce(or_, paths + [_in_toml(each) for each in arguments if each not in others])


def _section(name: str, *callables: Any, without: Iterable[str] = (), **own: Any) -> Any:
    """Make a table whose keys are the keywords of `callables`, and its `own` (type, default)."""
    keys: dict[str, Any] = {}
    skipped = {"self", "data", "seed", "progress", "level", *without}
    for each in (p for one in callables for p in inspect.signature(one).parameters.values()):
        if each.name not in skipped and each.kind is not each.VAR_KEYWORD:
            keys[each.name] = _in_toml(each.annotation), ... if each.default is each.empty else None
    return create_model(name, __base__=Section, **own | keys | own)


def _opened(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_opened, value))
    if isinstance(value, dict) and any(isinstance(each, FileTable) for each in value.values()):
        return {key: _opened(each) for key, each in value.items()}
    return hbsae.File(**value.keywords()) if isinstance(value, FileTable) else value


def _numbers_only(targets: Any) -> Any:
    """Name a blank or non-numeric target, which the union would report as a faulty file."""
    inline = isinstance(targets, dict) and "path" not in targets
    for name, values in targets.items() if inline else ():
        for group, value in values.items() if isinstance(values, dict) else [("", values)]:
            if isinstance(value, bool) or not isinstance(value, int | float):
                which = f"{name} {group}".strip()
                raise ValueError(f"the target {which} must be a number, not {value!r}.")
    return targets


AUTO = "auto"
_IN_OTHER_TABLES = {*TABLE_OPTIONS, "survey", "covariates", "covariate_area", "names", "priors"}

FileTable: Any = _section("FileTable", hbsae.File)
File: Any = PathName | FileTable
_FILE: dict[str, Any] = {"file": (File, ...)}
_Targets = Annotated[
    float | Literal["survey"] | File | dict[str, float | dict[str, float]],
    BeforeValidator(_numbers_only),
]

_NAMES: dict[str, Any] = {"names": (str, None)}

Data: Any = _section(
    "Data", DirectColumns, Layout, **_FILE, **_NAMES, area=(Names, ...), unit=(Names, None)
)
Survey: Any = _section(
    "Survey",
    hbsae.Survey,
    without=["factor"],
    **_FILE,
    domain_sizes=(ColumnOrPath | FileTable, None),
)
Population: Any = _section("Population", hbsae.Population, without=["workers"], **_FILE)
Factor: Any = _section("Factor", hbsae.Factor, dashboard=(bool, False))
Covariates: Any = _section("Covariates", **_FILE, **_NAMES, area=(Names, None))
Model: Any = _section(
    "Model",
    *KINDS.values(),
    without=_IN_OTHER_TABLES,
    kind=(str, ...),
    formula=(Names, ...),
    method=(str, "hb"),
    cluster_means=(Names, None),
    contextual=(bool, None),
    rasters=(dict[str, File], None),
)
Priors: Any = _section("Priors", hbsae.Priors)
Sampler: Any = _section("Sampler", Settings)
Flags: Any = _section("Flags", hbsae.Flags)
Benchmark: Any = _section("Benchmark", Result.benchmark, targets=(_Targets, ...))
Aggregate: Any = _section("Aggregate", Result.aggregate)
CompareAreas: Any = _section("CompareAreas", hbsae.compare_areas, without=["area"])
Totals: Any = _section("Totals", Result.totals, without=["flags"])
Ranks: Any = _section("Ranks", Result.ranks)
TripleGoal: Any = _section("TripleGoal", Result.triple_goal)
Exceedance: Any = _section("Exceedance", Result.exceedance)
Differences: Any = _section("Differences", Result.differences)
Change: Any = _section("Change", Result.change)
Select: Any = _section("Select", hbsae.NormalNormal.select)
Validate: Any = _section("Validate", folds=(int, None))
Sensitivity: Any = _section("Sensitivity", priors=(dict[str, Priors], None))
Map: Any = _section("Map", **_FILE, **_NAMES, area=(Names, None), period=(str | int, None))


with warnings.catch_warnings():
    # [validate] hides a deprecated method of pydantic's, which nothing here calls.
    warnings.filterwarnings("ignore", 'Field name "validate"')

    class Spec(Section):
        title: str | None = None
        seed: int | None = None
        level: float = 0.95
        labels: dict[str, str] | None = None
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
        validate: Validate | None = None  # type: ignore[assignment]
        benchmark: Benchmark | None = None
        aggregate: Aggregate | None = None
        totals: Totals | None = None
        ranks: Ranks | None = None
        triple_goal: TripleGoal | None = None
        exceedance: Exceedance | None = None
        differences: Differences | None = None
        change: Change | None = None
        compare_areas: CompareAreas | None = None
        map: Map | None = None

        def refuse(self, *tables: str, because: str) -> None:
            """Refuse any of these `tables` that the spec has, so that none is ignored silently."""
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
    """Return the spec, and the files that a run of it reads."""
    return parse_spec(read_toml(path), path)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SpecError(
            f"Cannot open the spec '{path}': {error.strerror}. Check the path; `hbsae example` "
            "lists specs to start from."
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise SpecError(f"The spec '{path}' is not valid TOML in UTF-8: {error}.") from None


def parse_spec(given: dict[str, Any], path: Path) -> tuple[Spec, list[Path]]:
    """Return the spec and the files that it reads, from the contents `given` for `path`."""
    files = [path]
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
        step
        for step in first["loc"]
        if step not in ("str", "int", "float", "bool", "FileTable") and _is_key(step)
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


def _is_key(step: str | int) -> bool:
    return isinstance(step, str) and "[" not in step
