import pytest

from benchmarks.experiments.every_task import varied
from pfm_lightning import PanelFlow


@pytest.mark.filterwarnings("ignore::pfm_lightning.PanelWarning")
@pytest.mark.parametrize("seed", [10_000, 10_006])
def test_few_visits_of_many_features_leave_the_noise_its_size(seed):
    table, roles, data = varied(seed)
    roles = {name: value for name, value in roles.items() if not name.startswith("event")}
    model = PanelFlow(flow={"max_steps": 0}, data=data | {"validation_fraction": 0})
    model.fit(table[table.id % 5 > 1], "id", "time", **roles)
    assert model.z_scores(table[table.id % 5 <= 1], conditional=True).std().max() < 1.6
