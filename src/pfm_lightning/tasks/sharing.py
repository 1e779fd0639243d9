"""What must be said of synthetic data before they are shared."""

from collections.abc import Collection

from pfm_lightning.io.names import counted, listing
from pfm_lightning.tasks.fitted import Fitted

_FEWEST_SUBJECTS = 5


def rare_levels(fitted: Fitted, given: Collection[object] = ()) -> list[str]:
    """A sentence for each covariate or label that is drawn, if few subjects had some level."""
    schema, subjects = fitted.schema, fitted.record.get("subjects", 0)
    columns = {c.name: (c.decode(c.few_values).tolist(), c.shares) for c in schema.covariates}
    if schema.label is not None:
        columns[schema.label] = list(schema.classes), tuple(fitted.frequencies.tolist())
    sentences = []
    for name, (levels, shares) in columns.items():
        counts = zip(levels, (round(share * subjects) for share in shares), strict=True)
        rare = [
            f"{level} ({counted(n, 'subject')})" for level, n in counts if 0 < n < _FEWEST_SUBJECTS
        ]
        if rare and name not in given:
            sentences.append(
                f"Fewer than {_FEWEST_SUBJECTS} real subjects have these values of '{name}': "
                f"{listing(rare, 5)}. Synthetic subjects who have one may point to them. Merge "
                "such levels before you fit a model whose draws are to be shared."
            )
    return sentences


def sharing_warnings(fitted: Fitted, given: Collection[object], follow_up: bool) -> list[str]:
    """`rare_levels`, and what the fit found wrong with whole synthetic studies."""
    flags = fitted.record.get("synthetic", {}).get("follow_up", []) * follow_up
    remedy = (
        "Real subjects may have left because of their values. Fitting what ended their follow-up "
        "as an event lets synthetic ones leave alike."
    ) * (not fitted.schema.kinds)
    return rare_levels(fitted, given) + [" ".join([*flags, remedy]).strip()] * bool(flags)
