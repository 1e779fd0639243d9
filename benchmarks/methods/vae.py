"""A longitudinal variational autoencoder with a Gaussian-process prior.

Each of p latent paths is a cosine series in time with Gaussian weights, whose variances are
learned. The encoder turns a visit into a noisy reading of the paths, and the posterior is the
process conditioned on a subject's readings. The cost is linear in the number of visits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.stats import multivariate_normal
from torch import Tensor, nn

from benchmarks.harness.cohorts import feature_names
from benchmarks.methods.networks import Perceptrons, descend

STEPS, BATCH_VISITS, LEARNING_RATE = 1500, 128, 1e-2
COSINES = 4
VALIDATE_EVERY, VALIDATION_ONE_IN = 50, 8
SCORING_DRAWS = 16
LOG_TAU = float(np.log(2 * np.pi))


class Visits(NamedTuple):
    """Times and mask [copies, subjects, visits, 1], and values [.., features], padded with 0."""

    times: Tensor
    values: Tensor
    mask: Tensor


class Autoencoders(nn.Module):
    """Independent autoencoders, one for each entry of the leading dimension."""

    def __init__(self, features: int, copies: int, random: torch.Generator) -> None:
        super().__init__()
        self.random = random
        self.encoder = Perceptrons(features + 1, 2 * features, copies, random)
        self.decoder = Perceptrons(features + 1, features, copies, random)
        self.log_spectrum = nn.Parameter(
            -0.5 * torch.arange(COSINES).repeat(copies, 1, features, 1)
        )
        self.log_noise = nn.Parameter(torch.full((copies, 1, 1, features), -1.0))

    def elbo(self, visits: Visits) -> Tensor:
        """[copies, subjects]: a one-draw estimate of each subject's evidence lower bound."""
        weights, bound = self.infer(visits)
        return bound - 0.5 * (weights.square() + LOG_TAU).sum((-2, -1))

    def infer(self, visits: Visits) -> tuple[Tensor, Tensor]:
        """A posterior draw of the weights, and the lower bound without their prior's term."""
        times, values, mask = visits
        readings, raw_precision = _apply(self.encoder, values, times).chunk(2, -1)
        precision = (raw_precision.clamp(max=6) + 2).exp() * mask

        cosines, spectrum = _cosines(times), self.log_spectrum.exp()
        outer = (cosines[..., :, None] * cosines[..., None, :]).flatten(-2)
        gram = (precision.mT @ outer).unflatten(-1, (COSINES, COSINES))
        identity = torch.eye(COSINES)
        factor = torch.linalg.cholesky(
            identity + gram * spectrum[..., None] * spectrum[..., None, :]
        )
        evidence = ((precision * readings).mT @ cosines) * spectrum
        whitened = torch.linalg.solve_triangular(factor, evidence[..., None], upper=False)
        whitened = whitened + torch.randn(whitened.shape, generator=self.random)
        weights = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)[..., 0]
        entropy = 0.5 * (1 + LOG_TAU) - factor.diagonal(dim1=-2, dim2=-1).log()

        errors = (values - self.decode(weights, times)) / self.log_noise.exp()
        fit = -0.5 * (errors.square() + LOG_TAU) - self.log_noise
        return weights, (fit * mask).sum((-2, -1)) + entropy.sum((-2, -1))

    def decode(self, weights: Tensor, times: Tensor) -> Tensor:
        """Noise-free values from standard weights [copies, subjects, features, cosines]."""
        paths = _cosines(times) @ (weights * self.log_spectrum.exp()).mT
        return _apply(self.decoder, paths, times)


class Scale:
    """Standardises a table's features and maps its times to [0, 1]."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.features = feature_names(table)
        values = table[self.features].to_numpy()
        self.centre, self.spread = values.mean(0), values.std(0)
        self._start, self._span = table["time"].min(), np.ptp(table["time"])

    def unit_times(self, times: np.ndarray) -> np.ndarray:
        return np.clip((times - self._start) / self._span, 0, 1)

    def padded(self, table: pd.DataFrame) -> np.ndarray:
        """[subjects, visits, time + features + mask], in order of id."""
        groups = table.groupby("id")
        subject, visit = groups.ngroup().to_numpy(), groups.cumcount().to_numpy()
        values = (table[self.features].to_numpy() - self.centre) / self.spread
        array = np.zeros((subject.max() + 1, visit.max() + 1, len(self.features) + 2))
        times = self.unit_times(table["time"].to_numpy())
        array[subject, visit] = np.column_stack([times, values, np.ones(len(table))])
        return array


class LongitudinalVAE:
    """One fitted autoencoder, in the units of its table.

    With little noise, gradient steps are slow to bring the posteriors into line with the prior.
    So the prior of the weights is refitted to the training subjects' posterior draws.
    """

    def __init__(self, network: Autoencoders, scale: Scale, table: pd.DataFrame) -> None:
        self._network, self._scale = network.requires_grad_(False), scale
        weights = np.concatenate(self._infer(table)[0])
        self._prior = multivariate_normal(weights.mean(0), np.cov(weights.T))

    def curves(self, count: int, times: np.ndarray, seed: int) -> np.ndarray:
        """[count, times, features]."""
        draws = self._prior.rvs(count, np.random.default_rng(seed))
        weights = torch.tensor(draws, dtype=torch.float32).view(1, count, -1, COSINES)
        grid = torch.tensor(self._scale.unit_times(times), dtype=torch.float32)
        decoded = self._network.decode(weights, grid[:, None].expand(1, count, -1, 1))
        return decoded[0].numpy() * self._scale.spread + self._scale.centre

    def evidence(self, table: pd.DataFrame) -> np.ndarray:
        """Each subject's lower bound on the log-likelihood, in order of id."""
        weights, bounds = self._infer(table)
        jacobian = table.groupby("id").size().to_numpy() * np.log(self._scale.spread).sum()
        return (bounds + self._prior.logpdf(weights).reshape(bounds.shape)).mean(0) - jacobian

    def _infer(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Flat weights [draws, subjects, features × cosines] and bounds [draws, subjects]."""
        repeated = np.tile(self._scale.padded(table), (SCORING_DRAWS, 1, 1))
        weights, bounds = self._network.infer(_unpack(_stack([repeated])))
        flat = weights[0].flatten(1).unflatten(0, (SCORING_DRAWS, -1))
        return flat.numpy(), bounds.view(SCORING_DRAWS, -1).numpy()


def fit_vaes(tables: Sequence[pd.DataFrame], seed: int, steps: int) -> list[LongitudinalVAE]:
    """Train one autoencoder a table, each kept at its best on an eighth of its subjects."""
    random, shuffle = torch.Generator().manual_seed(seed), np.random.default_rng(seed)
    scales = [Scale(table) for table in tables]
    subjects = [shuffle.permutation(s.padded(t)) for s, t in zip(scales, tables, strict=True)]
    held_out = [max(len(own) // VALIDATION_ONE_IN, 1) for own in subjects]
    validation = _unpack(_stack([own[:n] for own, n in zip(subjects, held_out, strict=True)]))
    training = [own[n:] for own, n in zip(subjects, held_out, strict=True)]
    pool, sizes = _stack(training), torch.tensor([[len(own)] for own in training])

    features, copies = len(scales[0].features), len(tables)
    network = Autoencoders(features, copies, random)
    batch = max(BATCH_VISITS // pool.shape[2], 1)

    def loss() -> Tensor:
        chosen = (torch.rand(copies, batch, generator=random) * sizes).long()
        return -network.elbo(_unpack(pool[torch.arange(copies)[:, None], chosen])).sum() / batch

    best = {name: tensor.clone() for name, tensor in network.state_dict().items()}
    best_bound = torch.full((copies,), -torch.inf)
    for step in descend(network.parameters(), loss, steps, LEARNING_RATE):
        if step % VALIDATE_EVERY == 0 or step == steps:
            with torch.no_grad():
                bound = network.elbo(validation).sum(1)
            improved = bound > best_bound
            best_bound[improved] = bound[improved]
            for name, tensor in network.state_dict().items():
                best[name][improved] = tensor[improved]

    fitted = []
    for copy, scale in enumerate(scales):
        single = Autoencoders(features, 1, random)
        single.load_state_dict({name: tensor[copy, None] for name, tensor in best.items()})
        fitted.append(LongitudinalVAE(single, scale, tables[copy]))
    return fitted


def _cosines(times: Tensor) -> Tensor:
    return torch.cos(torch.pi * times * torch.arange(COSINES))


def _apply(network: Perceptrons, values: Tensor, times: Tensor) -> Tensor:
    rows = torch.cat([values, 4 * times - 2], -1)
    return network(rows.flatten(1, 2)).unflatten(1, rows.shape[1:3])


def _stack(arrays: Sequence[np.ndarray]) -> Tensor:
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], 0)), np.float32)
    for slot, array in zip(stacked, arrays, strict=True):
        slot[: array.shape[0], : array.shape[1]] = array
    return torch.from_numpy(stacked)


def _unpack(padded: Tensor) -> Visits:
    return Visits(padded[..., :1], padded[..., 1:-1], padded[..., -1:])
