"""From the totals of some designs to their scores. The criteria themselves are in `criteria/`."""

from collections.abc import Mapping
from typing import Any

from jaxdoe.engine.penalties import UNUSABLE, weighted_and_capped
from jaxdoe.engine.updates.current import Totals
from jaxdoe.engine.updates.custom_criteria import Inputs, summary_of, traced_log_values
from jaxdoe.engine.updates.kernels import Each
from jaxdoe.engine.updates.objective import Objective
from jaxdoe.support.arrays import namespace

TRACES = ("variance", "posterior_variance", "squared_bias", "largest_variance", "aliasing")


def inputs_of(objective: Objective, index: int, totals: Totals, rows: Any = None) -> Inputs:
    """What the criterion at this position reads."""
    reads, fields = objective.parts[index].reads, dict[str, Any]()
    if "logdet_information" in reads:
        fields["logdet_information"] = totals.logdet_primary - objective.logdet_offset
    if "logdet_posterior" in reads and totals.logdet_full is not None:
        prior = 2 * namespace(objective.tau).log(objective.tau).sum()
        fields["logdet_posterior"] = totals.logdet_full - (totals.logdet_primary + prior)
    fields |= {name: each for name, each in totals.bias.items() if name in reads}
    for name in TRACES:
        traces = getattr(totals, name)
        if name in reads:
            fields[name] = traces[objective.variance_trace(index) if name == "variance" else (index,)]
        if f"{name}_parts" in reads:
            fields[f"{name}_parts"] = {key[1:]: each for key, each in traces.items() if key[0] == index and key[1:]}
    counts = objective.replication.pure_error(totals.repeats) if totals.repeats and "pure_error_df" in reads else None
    return Inputs(fields, counts, rows if "matrices" in reads else None)


def score(objective: Objective, totals: Totals, rows: Any = None, known: Mapping[int, Each] | None = None) -> Each:
    """The objective. A criterion that reads the matrices takes the `rows`, unless its log value is `known`."""
    xp, parts = namespace(totals.logdet_primary), []
    for index, part in enumerate(objective.parts):
        if known and index in known:
            log_value = known[index]
        elif part.needs_jax:
            log_value = traced_log_values(objective, index, inputs_of(objective, index, totals, rows))
        else:
            log_value = part.criterion.log_value(summary_of(objective, inputs_of(objective, index, totals)))
        log_cap = objective.log_caps[index] if part.may_be_capped else None
        parts.append(weighted_and_capped(log_value, objective.weights[index], log_cap))
    total = xp.fmin(sum(parts[1:], parts[0]), UNUSABLE)  # NaN is unusable too
    if objective.effects.is_plain or totals.repeats is None:
        return total
    # Pure error may be several replicates away here, so the designs without it need a slope towards it.
    pure_error = objective.replication.pure_error(totals.repeats)
    lacking = sum((df == 0).astype(total.dtype) for df in pure_error)
    unrepeated = 1 - totals.repeats[-1].astype(total.dtype) / len(objective.effects.blocks)
    return xp.where(total < UNUSABLE, total, UNUSABLE * (1 + (lacking + unrepeated) / (len(pure_error) + 1)))
