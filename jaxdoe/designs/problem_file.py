"""Problem files: TOML whose keys are `Problem`'s arguments. docs/files.md describes them."""

import inspect
import os
import tomllib
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from jaxdoe.criteria.compound import Compound, as_compound
from jaxdoe.designs.saved_format import TABLES
from jaxdoe.errors import DesignError, shortened, unknown, whole_number
from jaxdoe.problem.curves.stated import curve_from
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical, Continuous, mixture
from jaxdoe.problem.region.region import Sphere
from jaxdoe.problem.units.network import Network
from jaxdoe.problem.units.order import AR1
from jaxdoe.problem.units.strata import Stratum
from jaxdoe.support.tables.sheets import as_path, read_text
from jaxdoe.support.tables.writing import check_writable, write_atomically

VERSION = 1
OTHER_KEYS = ("format_version", "mixture", "criterion", "at_most", "sweep")


class _Fields(NamedTuple):
    problem: Problem
    criterion: Compound | None
    sweep_criteria: list[Compound]
    sweep_tau2: list[Any] | None
    table_paths: list[Path]  # of the files that it names


class Spec(_Fields):
    """What a problem file holds. It unpacks as five fields, and has its `at_most` beside them."""

    at_most: Mapping[Any, Any] | None = None


def read_spec(path: str | os.PathLike[str]) -> Spec:
    """Read a problem file.

    Args:
        path: of a TOML file. The paths of tables in it are relative to it.

    Returns:
        Its `problem` and its `criterion`, its `at_most`, and the `sweep_criteria` and `sweep_tau2` of any `[sweep]`.

    >>> import jaxdoe as jd
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "problem.toml")
    >>> _ = path.write_text("runs = 6\\n[factors]\\ndose = [0, 5, 10]\\n[criterion]\\nDP = 1")
    >>> spec = jd.read_spec(path)
    >>> spec.problem.primary_terms, str(spec.criterion)
    (['dose', 'dose^2'], 'DP')
    >>> folder.cleanup()
    """
    path = as_path(path)
    try:
        content = tomllib.loads(read_text(path).replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DesignError(
            f'{str(path)!r} is not valid TOML: {error}. Text, and a name with spaces, go in straight quotes: "dose A".'
        ) from None
    problem_keys = list(inspect.signature(Problem).parameters)
    _check_keys(content, [*problem_keys, *OTHER_KEYS], f"key in {path.name}")
    if whole_number("format_version", content.get("format_version", VERSION), 1) > VERSION:
        raise DesignError(f"{str(path)!r} is for a newer jaxdoe, with format_version above {VERSION}. Upgrade jaxdoe.")
    _check_misplaced(content, problem_keys)

    arguments = {key: value for key, value in content.items() if key in problem_keys}
    arguments["factors"] = _factors(content)
    for key in (*TABLES, "prior"):
        if isinstance(arguments.get(key), str):
            arguments[key] = _beside(path, arguments[key])
    paths = list(arguments.values())
    if "network" in arguments:
        network = arguments["network"] if isinstance(arguments["network"], dict) else {"edges": arguments["network"]}
        if isinstance(network.get("edges"), str):
            network["edges"] = _beside(path, network["edges"])
        arguments["network"] = _call(Network, network, "[network]")
        paths.append(network["edges"])
    if "strata" in arguments:
        arguments["strata"] = {name: _stratum(name, each) for name, each in _table(content, "strata").items()}
    if isinstance(arguments.get("primary"), dict):
        arguments["primary"] = curve_from(arguments["primary"])
    if arguments.get("primary") == "none" and "none" not in arguments["factors"]:  # TOML has no None
        arguments["primary"] = None
    if isinstance(arguments.get("covariance"), dict):
        arguments["covariance"] = _call(AR1, arguments["covariance"], "[covariance]")
    if "region" in arguments:
        arguments["region"] = _region(arguments["region"])
    sweep = _table(content, "sweep")
    _check_keys(sweep, ["criteria", "tau2"], "key in [sweep]")
    for key, value in sweep.items():
        if not isinstance(value, list):
            raise DesignError(f"In [sweep], {key} must be a list; you gave {shortened(value)}.")
    spec = Spec(
        problem=_call(Problem, arguments, path.name),
        criterion=as_compound(content["criterion"]) if "criterion" in content else None,
        sweep_criteria=[as_compound(each) for each in sweep.get("criteria", [])],
        sweep_tau2=sweep.get("tau2"),
        table_paths=[each for each in paths if isinstance(each, Path)],
    )
    spec.at_most = _table(content, "at_most") or None
    return spec


def write_template(path: Path) -> None:
    """A commented problem file to start from. It replaces no file."""
    if check_writable(path, (".toml",)).exists():
        raise DesignError(f"{str(path)!r} is there already, and is left as it is. Choose another name.")
    text = files(__package__).joinpath("template.toml").read_text("utf-8")
    write_atomically(path, text.replace("THIS_FILE", "".join(filter(str.isprintable, path.name))))


def _beside(path: Path, name: str) -> Path:
    return path.parent / name.replace("\\", "/")


def _table(content: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(content.get(key, {}), dict):
        raise DesignError(f"{key} must be a table, with its entries under a line [{key}].")
    return content.get(key, {})


def _check_keys(table: Mapping[str, Any], known: list[str], kind: str) -> None:
    for key in table:
        if key not in known:
            raise unknown(kind, key, known)


def _check_misplaced(content: Mapping[str, Any], problem_keys: list[str]) -> None:
    """In TOML, a key that is written below a [table] line belongs to that table."""
    for name in ("factors", "criterion", "at_most", "primary", "covariance", "responses"):
        for key, value in content[name].items() if isinstance(content.get(name), dict) else ():
            could_be_factor = (
                name in ("factors", "responses")
                and isinstance(value, list | dict)
                and key not in ("constraints", "blocks")
            )
            if key in problem_keys and key not in content and not could_be_factor:
                raise DesignError(f"{key} stands under [{name}], so it is read as part of that. Move it to the top.")


def _call(function: Callable[..., Any], arguments: Mapping[str, Any], where: str) -> Any:
    parameters = inspect.signature(function).parameters
    _check_keys(arguments, list(parameters), f"key in {where}")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise DesignError(f"The key {name!r} is missing from {where}. Add it.")
    return function(**arguments)


def _factors(content: Mapping[str, Any]) -> dict[str, Any]:
    factors = _call(mixture, _table(content, "mixture"), "[mixture]") if "mixture" in content else {}
    for name, factor in _table(content, "factors").items():
        if name in factors:
            raise DesignError(f"{name!r} is both in [mixture] and in [factors]. Keep one.")
        if isinstance(factor, dict):
            try:
                factor = _call(Categorical if "labels" in factor else Continuous, factor, "its braces")
            except DesignError as error:
                raise DesignError(f"Factor {name!r}: {error}") from None
        factors[name] = factor
    if not factors:
        raise DesignError(
            "The file has no factors. Add a line [factors], and below it the like of temp = [150, 175, 200]."
        )
    return factors


def _stratum(name: str, given: Any) -> Stratum:
    if not isinstance(given, dict):
        raise DesignError(f"A stratum is a table, with the like of count = 12 under a line [strata.{name!r}].")
    try:
        return _call(Stratum, given, "its table")
    except DesignError as error:
        raise DesignError(f"Stratum {name!r}: {error}") from None


def _region(given: Any) -> Sphere | None:
    if isinstance(given, dict):
        return _call(Sphere, given, "region")
    if given not in ("cube", "sphere"):
        raise unknown("region", given, ["cube", "sphere", "{ radius = 1.5 }"])
    return Sphere() if given == "sphere" else None
