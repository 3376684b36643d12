"""The kinds of primary model that are curves, and how a file holds them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

from jaxdoe.errors import DesignError, shortened, unknown
from jaxdoe.problem.curves.nonlinear import Nonlinear
from jaxdoe.problem.curves.ode import ODE

StatedCurve: TypeAlias = Nonlinear | ODE


def curve_record(model: StatedCurve, function: Any = None) -> dict[str, Any]:
    """`function` stands in for the user's own."""
    if isinstance(model, Nonlinear):
        return {"nonlinear": function or model.mean}
    return {
        "ode": {"rates": function or model.rates, "start": model.start, "outputs": model.outputs, "time": model.time}
    }


def curve_from(record: Any, function: Any = None) -> StatedCurve:
    for key in (key for key in record if key not in ("nonlinear", "ode")):
        raise unknown("key in primary", key, ["nonlinear", "ode"])
    if "ode" not in record:
        return Nonlinear(function or record.get("nonlinear"))
    if not isinstance(record["ode"], Mapping) or len(record) > 1:
        raise DesignError(
            f"An ODE stands alone in primary, as a table with rates and start; you gave {shortened(record)}."
        )
    parts: Any = record["ode"]
    for key in (key for key in parts if key not in [each.name for each in fields(ODE)]):
        raise unknown("key in the ODE", key, [each.name for each in fields(ODE)])
    return ODE(function or parts.get("rates"), parts.get("start"), parts.get("outputs"), parts.get("time", "t"))
