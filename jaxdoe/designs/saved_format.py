"""The JSON format of a saved design, and of the problem and the criterion in it. docs/files.md describes it."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.compound import KINDS, Compound, with_options
from jaxdoe.criteria.custom import Unavailable
from jaxdoe.errors import DesignError
from jaxdoe.problem.curves.stated import StatedCurve, curve_from, curve_record
from jaxdoe.problem.missing import MissingFunction
from jaxdoe.problem.models.prior import prior_from, prior_record
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical, Component, Continuous, Discrete
from jaxdoe.problem.region.points import code_table
from jaxdoe.problem.region.region import Sphere
from jaxdoe.problem.responses import checked_responses
from jaxdoe.problem.units.covariates import with_labels_declared
from jaxdoe.problem.units.network import Network
from jaxdoe.problem.units.order import AR1, checked_covariance
from jaxdoe.problem.units.strata import Stratum
from jaxdoe.support.tables.sheets import read_text

FORMAT, VERSION = "jaxdoe design", 6
TABLES = ("fixed", "candidates", "covariates")
# Written only where a problem has another value than these, since a checkpoint holds its digest.
OPTIONAL = {
    "strata": None,
    "covariates": None,
    "origin": "coded",
    "family": "normal",
    "link": None,
    "prior": None,
    "prior_draws": None,
    "network": None,
    "variance": None,
    "opt_out": None,
    "over_prior": "log",
    "latin": False,
    "ordered": False,
    "covariance": None,
    "responses": None,
}
FACTOR_KINDS = {"continuous": Continuous, "discrete": Discrete, "categorical": Categorical, "component": Component}


def with_floats_changed(record: Any, change: Callable[[float], Any]) -> Any:
    """A copy of nested mappings and lists, in plain Python."""
    if isinstance(record, Mapping):
        return {key: with_floats_changed(each, change) for key, each in record.items()}
    if isinstance(record, list | tuple):
        return [with_floats_changed(each, change) for each in record]
    value = record.item() if hasattr(record, "item") else record
    return change(value) if isinstance(value, float) else value


def to_json(record: Any, indent: int | None = None) -> str:
    """Strict JSON, in which an infinite or missing number is null."""
    finite = with_floats_changed(record, lambda number: number if math.isfinite(number) else None)
    return json.dumps(finite, indent=indent, allow_nan=False)


@contextmanager
def reading_design(path: Path) -> Iterator[dict[str, Any]]:
    text = read_text(path, most_bytes=None)  # whatever was saved must open
    try:
        record = json.loads(text)
        if record["format"] != FORMAT:
            raise KeyError("format")
        if record["format_version"] > VERSION:
            raise DesignError(
                f"{str(path)!r} has format version {record['format_version']}, and this jaxdoe reads up to {VERSION}. "
                "Upgrade jaxdoe."
            )
        yield record
    except DesignError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DesignError(
            f"{str(path)!r} is damaged, or is no design that jaxdoe saved as .json ({type(error).__name__}: {error}). "
            "To score a run sheet, use evaluate."
        ) from None


def table_record(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): column.tolist() for name, column in table.items()}


def factor_records(factors: Mapping[str, Any]) -> list[dict[str, Any]]:
    kinds = {kind: name for name, kind in FACTOR_KINDS.items()}
    records = [{"name": name, "kind": kinds[type(each)], **asdict(each)} for name, each in factors.items()]
    defaults = [("scale", "linear"), ("step", None)]
    return [{key: value for key, value in each.items() if (key, value) not in defaults} for each in records]


def problem_record(problem: Problem) -> dict[str, Any]:
    record = problem.arguments
    record["factors"] = factor_records(problem.factors)
    record["region"] = problem.region and asdict(problem.region)
    record["constraints"] = [each if isinstance(each, str) else _function_record(each) for each in problem.constraints]
    record["strata"] = problem.strata and {name: _stratum_record(each) for name, each in problem.strata.items()}
    for name in TABLES:
        record[name] = None if record[name] is None else table_record(record[name])
    record["network"] = problem.network and problem.network.to_record()
    if problem.covariance is not None:
        record["covariance"] = (
            asdict(problem.covariance) if isinstance(problem.covariance, AR1) else problem.covariance.tolist()
        )
    record["responses"] = problem.responses and {name: asdict(each) for name, each in problem.responses.items()}
    record["prior"] = None if problem.prior is None else prior_record(problem.prior)
    if isinstance(problem.primary, StatedCurve):
        record["primary"] = curve_record(problem.primary)
        if (function := problem.primary.function) is not None:
            record["primary"] = _curve_with_function(problem, function)
    for name in ("primary", "potential"):
        if callable(record[name]):
            record[name] = _function_record(record[name]) | {"columns": len(getattr(problem, f"{name}_columns"))}
    return {name: value for name, value in record.items() if name not in OPTIONAL or value != OPTIONAL[name]}


def _curve_with_function(problem: Problem, function: Any) -> dict[str, Any]:
    assert problem.likelihood is not None and isinstance(problem.primary, StatedCurve)
    record = curve_record(problem.primary, _function_record(function))
    return record | {"outputs_of_function": list(problem.likelihood.outputs)} if problem.likelihood.outputs else record


def _curve_from(record: dict[str, Any]) -> StatedCurve:
    outputs = tuple(record.pop("outputs_of_function", ()))
    given = record["ode"]["rates"] if "ode" in record else record["nonlinear"]
    is_function = isinstance(given, dict) and list(given) == ["function"]
    return curve_from(record, MissingFunction(given["function"], outputs=outputs) if is_function else None)


def with_infinities_named(record: Any) -> Any:
    """JSON has no number for them, and in a distribution's arguments their sign counts."""
    return with_floats_changed(record, lambda number: str(number) if math.isinf(number) else number)


def _stratum_record(stratum: Stratum) -> dict[str, Any]:
    record = asdict(stratum)
    if math.isinf(stratum.variance_ratio):
        record["variance_ratio"] = "inf"
    if stratum.within is None:
        del record["within"]
    if stratum.random is None:
        del record["random"]
    if not stratum.complete:
        del record["complete"]
    return record


def _function_record(function: Any) -> dict[str, Any]:
    return {"function": getattr(function, "__name__", type(function).__name__)}


def corners_record(problem: Problem) -> list[list[float]] | None:
    """A mixture's corners, if a constraint is a function, since they cannot be found again without it."""
    corners = problem.models.coding.corners if problem.design_region.constraints.functions else None
    return None if corners is None else corners.tolist()


def problem_from(design: dict[str, Any]) -> Problem:
    """That of a saved design. It is not checked again, since functions may be missing."""
    record = design["problem"]
    values = {field.name: record[field.name] for field in fields(Problem) if field.name not in OPTIONAL}
    values["factors"] = {each.pop("name"): FACTOR_KINDS[each.pop("kind")](**each) for each in record["factors"]}
    values["region"] = record["region"] and Sphere(**record["region"])
    values["blocks"] = tuple(record["blocks"])
    values["tau2"] = tuple(record["tau2"]) if isinstance(record["tau2"], list) else record["tau2"]
    values |= {
        name: record.get(name, OPTIONAL[name])
        for name in ("origin", "family", "link", "prior_draws", "variance", "opt_out", "over_prior", "latin", "ordered")
    }
    values["network"] = record.get("network") and Network.from_record(record["network"])
    covariance = record.get("covariance")
    values["covariance"] = checked_covariance(
        AR1(**covariance) if isinstance(covariance, dict) else covariance, record["runs"]
    )
    values["responses"] = checked_responses(record.get("responses"), [])
    values["prior"] = record.get("prior") and prior_from(record["prior"])
    if isinstance(record["primary"], dict) and "function" not in record["primary"]:
        values["primary"] = _curve_from(record["primary"])
    runs = None
    if not all(isinstance(each, str) for each in record["constraints"]):
        runs = code_table(pd.DataFrame(design["table"]), values["factors"])
    corners = None if design.get("corners") is None else np.array(design["corners"], float)
    values["constraints"] = tuple(
        each if isinstance(each, str) else MissingFunction(each["function"], runs=runs, corners=corners)
        for each in record["constraints"]
    )
    values["strata"] = record.get("strata") and {name: Stratum(**each) for name, each in record["strata"].items()}
    for name in TABLES:
        values[name] = None if record.get(name) is None else pd.DataFrame(record[name])
    if values["covariates"] is not None:
        values["covariates"] = with_labels_declared(values["covariates"])
    for name in ("primary", "potential"):
        if isinstance(record[name], dict) and "function" in record[name]:
            values[name] = MissingFunction(record[name]["function"], record[name]["columns"])
    return Problem.unchecked(**values)


def criterion_record(compound: Compound) -> list[dict[str, Any]]:
    return [
        {"criterion": type(criterion).__name__, "options": _options_record(criterion), "weight": weight}
        if type(criterion) in KINDS.values() and not criterion.holds_a_function
        else {"function": criterion.label, "weight": weight}
        for criterion, weight in zip(compound.criteria, compound.weights, strict=True)
    ]


def _options_record(criterion: Criterion) -> dict[str, Any]:
    return {
        name: curve_record(each) if isinstance(each, StatedCurve) else each for name, each in criterion.options.items()
    }


def criterion_from(record: list[dict[str, Any]]) -> Compound:
    criteria = (
        Unavailable(name=each["function"]) if "function" in each else with_options(each["criterion"], each["options"])
        for each in record
    )
    return Compound(tuple(criteria), tuple(float(each["weight"]) for each in record))
