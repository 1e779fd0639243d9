"""Stage two: the kernels of the final and the validation model, and a fit's last choices."""

import copy
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from pfm_lightning.config.settings import Settings
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.ignored import refuse_ignored
from pfm_lightning.fit.networks.batches import Draw, Pairs, VisitTable, side_by_side
from pfm_lightning.fit.networks.draws import Feed, dealt
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import Stream, all_records, seeded
from pfm_lightning.fit.state import State
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.paper.fitting.correlation import fit_correlation
from pfm_lightning.paper.fitting.mapped_visits import pull_back
from pfm_lightning.paper.fitting.nugget import NuggetSearch
from pfm_lightning.paper.flow_model import PanelFlowModel
from pfm_lightning.paper.model.network_kernel import NetworkKernel, kernel_inputs
from pfm_lightning.stages.live import FoldModels, Window
from pfm_lightning.stages.stage import Stage, full_precision, group_of

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

_STAGE = 2


class KernelStage(Stage):
    """Only the moment loss has a `network`. A kernel by likelihood is fitted as it is prepared."""

    name = "kernel"
    network: NetworkStack

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._has_likelihoods_kernel = False

    def follow(self, flow: Stage) -> None:
        """Begin on a copy of the models of stage one."""
        if not (flow.fits and flow.fits[0].has_process):
            raise _too_early()
        flow.settle()
        self.steps_before = flow.step
        self.begin([fit.copy(self.settings) for fit in flow.fits])
        if self.settings.kernel != flow.settings.kernel:
            refuse_ignored(self.settings, self.fits[0].shape)

    def setup(self, trainer: "Trainer") -> None:
        if not self.fits:
            raise _too_early()
        super().setup(trainer)

    @property
    def _members(self) -> list[tuple[CohortFit, FoldModel]]:
        return [(fit, member) for fit in self.fits for member in fit.exported_members]

    @property
    def trains(self) -> bool:
        return self.settings.kernel.loss == "moment" and super().trains

    def _build(self) -> None:
        if self.settings.kernel.loss != "moment":
            # Distributed training refuses a module that has no parameter.
            self.placeholder = nn.Parameter(torch.zeros(()))
            return
        networks = [copy.deepcopy(_kernel(member).network) for _, member in self._members]
        for (fit, member), network in zip(self._members, networks, strict=True):
            network.initialise(seeded(*fit.key(member, _STAGE)))
        self.network = networks[0].joined(networks[1:]).requires_grad_()

    def _prepare(self, trainer: "Trainer | None", data: Any) -> None:
        if self.settings.kernel.loss == "moment" or self._has_likelihoods_kernel:
            return
        for fit, member in self._members:
            if fit.recipe.needs_kernel(member.model):
                subjects = fit.records(member, getattr(data, "sample_records", all_records))
                fit_correlation(fit, member, subjects, group_of(trainer))
        self._has_likelihoods_kernel = True

    def _streams(self) -> list[Stream]:
        return [s for fit, member in self._members for s in fit.network_streams(member, _STAGE)]

    def _pairs(self, draws: Any, group: ProcessGroup) -> Any:
        if "tables" not in self._cache:
            tables = []
            for fit, member in self._members:
                panel, schema = fit.cohort.targets, fit.outline.schema
                with full_precision(self.device):
                    latent = pull_back(member.fitted, panel, fit.settings.seed, group)[:, None]
                    inputs = kernel_inputs(member.fitted.tensor(panel.times))[:, None]
                    tables += [VisitTable.of(schema, panel, latent, inputs)] * fit.shape.copies
            self._cache["tables"] = tables
        return map(Pairs, *(side_by_side(self._cache["tables"], draws, k) for k in (0, 1)))

    def feed(self, data: Any, group: ProcessGroup, accumulated: int) -> Feed:
        def assemble(draws: list[Draw], step: int) -> Any:
            return self._pairs(draws, group)

        shape = 2, 0, data.batch_size or self.settings.kernel.batch_size, self.options.max_steps
        return Feed(self._streams(), data.sample_pairs, *shape, assemble, group, accumulated)

    @torch.compiler.disable
    def laid_out(self, batch: Pairs) -> Pairs:
        """A batch with a run of rows for each network, and with its values pulled back."""
        if batch.first.runs:
            return batch
        if not (self.fits and self.fits[0].has_data and self.settings.kernel.loss == "moment"):
            raise InputError("Only a kernel by moments has a loss of pairs, and it needs its data.")
        draws = [dealt(batch, stream, 0)[0] for stream in self._streams()]
        return cast(Pairs, next(self._pairs(draws, ProcessGroup())))

    def factors(self, batch: Pairs) -> tuple[Tensor, Tensor]:
        """The values z [E, p, 2, B] of E networks' pairs, and their A(t) [E, p, r, 2, B]."""

        def both(first: Tensor, second: Tensor) -> Tensor:
            runs = (part.unflatten(0, (batch.first.runs, -1)).mT for part in (first, second))
            return torch.stack(list(runs), 2)

        latent = both(batch.first.values, batch.second.values)
        outputs = self.network(both(batch.first.conditions, batch.second.conditions).flatten(2))
        return latent, outputs.float().reshape(*latent.shape[:2], -1, *latent.shape[2:])

    def _settle(self, group: ProcessGroup) -> None:
        changed = self.trains and self._install()
        # Every process must join in, whatever it has settled by itself in between.
        due = changed or any(fit.decisions is None for fit in self.fits)
        if not (self.fits[0].has_data and group.total(torch.tensor(int(due), device=self.device))):
            return
        if self.trains:
            if group not in (searches := self._cache.setdefault("nuggets", {})):
                searches[group] = [NuggetSearch(*each, group) for each in self._members]
            for search in searches[group]:
                search(_kernel(search.member))
        for fit in self.fits:
            fit.decisions = fit.recipe.decide(fit, group)
        self._cache.pop("live", None)

    def _install(self) -> bool:
        """Hand the networks to the models, and say whether that has changed them."""
        changed = False
        for index, (_, member) in enumerate(self._members):
            network = _kernel(member).network
            before = [weight.clone() for weight in network.parameters()]
            network.load_from(self.network, index * len(network))
            changed |= not all(map(torch.equal, before, network.parameters()))
        return changed

    def model(self) -> PanelFlowModel:
        """The final model. By moments, its kernel is the one in training."""
        if not self.fits:
            raise _too_early()
        self._follow_device()
        if not self.trains:
            return PanelFlowModel.trainable(self.fits[0].export(self.fits[0].final))
        if "live" not in self._cache:
            each = [fit.export(member) for fit, member in self._members]
            for place, fitted in enumerate(each):
                kernel = cast(Any, fitted.model).kernel
                count = len(kernel.network)
                kernel.network = Window(self.network, place * count, count)
            self._cache["live"] = [PanelFlowModel(fitted) for fitted in each]
        live, batch = self._cache["live"], self._cache.get("batch")
        if batch is None:
            return cast(PanelFlowModel, live[0])
        rows = len(batch.first.values) * (1 if batch.first.runs else len(self.network))
        return cast(PanelFlowModel, FoldModels(live, rows))

    def _progress(self) -> State:
        return {"has_kernel": torch.tensor(self._has_likelihoods_kernel)}

    def _restore_progress(self, state: State) -> None:
        self._has_likelihoods_kernel = bool(state["has_kernel"])


def _kernel(member: FoldModel) -> NetworkKernel:
    return cast(NetworkKernel, member.model.kernel)


def _too_early() -> InputError:
    return InputError("Fit the FlowMatchingModule first, then make the KernelFittingModule of it.")
