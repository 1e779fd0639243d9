"""What formats 1 to 3 took for granted in a table, as today's options."""

from dataclasses import replace

from pfm_lightning.data.covariates import NumericCovariate
from pfm_lightning.data.schema import Coding, Schema
from pfm_lightning.io.names import fold, named_columns
from pfm_lightning.io.numbers import is_number

_NOT_MEASURED = ("none", "nil", "-", "--", "–", "—")


def with_earlier_reading(schema: Schema) -> Schema:
    """The `schema` of such a model, so that it goes on reading the tables that it read."""
    reading = schema.reading
    amounts = [name for name in schema.columns if not schema.codings.get(name, Coding()).levels]
    amounts += [
        covariate.name
        for covariate in (*schema.covariates, *schema.varying)
        if isinstance(covariate, NumericCovariate)
    ]
    spared = {fold(name) for name in (schema.subject, schema.time, schema.event_time)}
    missing = reading.missing_by_column or {
        name: tuple(code for code in reading.missing if not (name in spared and is_number(code)))
        for name in sorted(named_columns(schema.options))
        if reading.missing
    }
    for name in amounts:
        key = next((key for key in missing if fold(key) == fold(name)), name)
        missing = missing | {key: (*missing.get(key, ()), *_NOT_MEASURED)}
    flagged = any(coding.flag for coding in schema.codings.values())
    reading = replace(
        reading,
        missing=(),
        missing_by_column=missing,
        varying_gaps={covariate.name: "carry" for covariate in schema.varying},
        unpaired=True,
        limit_codes={"-1": "below", "1": "above"} if flagged else {},
    )
    return replace(schema, reading=reading)
