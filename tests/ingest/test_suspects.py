import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError
from pfm_lightning.data.covariates import recover_values
from pfm_lightning.data.schema import Schema
from pfm_lightning.ingest.suspects import refuse_far_repeats
from tests.ingest.remedies import read

RNG, IDS = np.random.default_rng(0), np.arange(60).repeat(3)
AGES = RNG.normal(50, 10, 60).round(1)
TABLE = pd.DataFrame({"id": IDS, "t": np.arange(180) % 3, "y": RNG.normal(size=180)})


def coded(code):
    return TABLE.assign(age=np.where(np.isin(IDS, [3, 8, 20]), code, AGES[IDS]))


@pytest.mark.parametrize("role", ["covariates", "varying_covariates"])
@pytest.mark.parametrize("code", [-99, 999])
def test_a_code_in_a_covariate_stops_the_fit_as_in_a_feature(role, code):
    message = (
        rf"(?s)'age' is {code} in subjects 3, 8, 20, far from"
        rf".*--data.missing .*age: \[{code}\].*--data.domains .*age: .*{code}"
    )
    with pytest.raises(InputError, match=message):
        refuse_far_repeats(*read(coded(code), **{role: ["age"]}))
    schema, panel = read(coded(code), domains={"age": {"lower": -99}}, **{role: ["age"]})
    refuse_far_repeats(schema, panel)
    assert code in (*schema.covariates, *schema.varying)[0].knots
    assert Schema.from_dict(schema.to_dict()) == schema


def test_a_declared_code_is_an_empty_covariate():
    schema, panel = read(coded(999), covariates=["age"], missing={"age": [999]})
    refuse_far_repeats(schema, panel)
    ages = recover_values(schema.covariates, panel.covariates)[0]
    np.testing.assert_allclose(ages, coded(np.nan).age[::3])


def test_a_covariate_keeps_to_its_declared_domain():
    with pytest.raises(InputError, match=r"row 9, column 'age'.*outside the declared domain"):
        read(coded(999), covariates=["age"], domains={"age": {"upper": 120}})
    with pytest.raises(InputError, match="a categorical covariate"):
        read(coded(999), covariates=["age"], categorical=["age"], domains={"age": {}})
