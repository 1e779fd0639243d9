"""Means with their errors, as linear forms: sums and differences of them are such forms again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.model.process.correction import Correction

# Stands for a missing bound, since infinity cannot be weighted by zero.
UNBOUNDED = 1e150
# Of a row's weight on the knots, and of a contrast's length at one.
_SLIGHTLY, _NOT_SHOWN = 0.02, 0.35


@dataclass(frozen=True)
class Means:
    """R rows for each of p features. Pairs go downwards, then upwards."""

    correction: Correction
    value: Floats  # [R, p]
    shared: Floats  # [R, p, S] for each shock to the parameters and to the sample of covariates
    design: Floats  # [R, p, K·C] for each coefficient of the correction
    apart: Floats  # [R, p, 2] for bends that no visit shows, at the times added and subtracted
    opened: Floats  # [R, p, 2] how far values beyond a limit leave it open
    bounds: Floats  # [R, p, 2] on what it could be at all
    censored: Floats  # [R, p] the largest share of values beyond a limit in any mean in it

    def __sub__(self, other: "Means") -> "Means":
        return Means(
            self.correction,
            self.value - other.value,
            self.shared - other.shared,
            self.design - other.design,
            self.apart - other.apart,
            self.opened - other.opened[..., ::-1],
            self.bounds - other.bounds[..., ::-1],
            np.maximum(self.censored, other.censored),
        )

    @classmethod
    def joined(cls, parts: Sequence["Means"]) -> "Means":
        """The rows of all `parts`, which have one correction."""
        arrays = zip(*([*vars(part).values()][1:] for part in parts), strict=True)
        return cls(parts[0].correction, *map(np.concatenate, arrays))

    def combined(self, weights: Floats) -> "Means":
        """Sums of the means at single times, by `weights` [R', R]."""
        added, taken = weights.clip(min=0), weights.clip(max=0)
        value, shared, design = (
            np.tensordot(weights, part, 1) for part in (self.value, self.shared, self.design)
        )
        apart = np.stack([part @ self.apart[..., 0] for part in (added, taken)], -1)
        opened, bounds = (
            np.tensordot(added, part, 1) + np.tensordot(taken, part[..., ::-1], 1)
            for part in (self.opened, self.bounds)
        )
        censored = np.stack([self.censored[row != 0].max(0, initial=0) for row in weights])
        return Means(self.correction, value, shared, design, apart, opened, bounds, censored)

    def through(self, values: Floats, slopes: Floats) -> "Means":
        """After a rising function onto the whole line, with these `values` and `slopes` [R, p]."""
        parts = ("shared", "design", "apart", "opened")
        scaled = {name: getattr(self, name) * slopes[..., None] for name in parts}
        bounds = np.broadcast_to([-UNBOUNDED, UNBOUNDED], self.bounds.shape)
        return replace(self, value=values, bounds=bounds, **scaled)

    @property
    def roots(self) -> Floats:
        """[R, p, ·] what each independent error adds, besides those that are `apart`."""
        corrected = np.einsum("tad,ade->tae", self.design, self.correction.root.cpu().numpy())
        return np.concatenate([self.shared, corrected], axis=-1)

    @property
    def by_knot(self) -> Floats:
        """[R, p, K, C] the `design`."""
        return self.design.reshape(len(self.value), *self.correction.coefficients.shape)

    @property
    def unknown(self) -> Mask:
        """[R, p] where the data hold nothing to go by."""
        design = self.by_knot
        lost = np.einsum("rakc,akcd->rakd", design, self.correction.unknown.cpu().numpy())
        sizes = np.linalg.norm(design, axis=-1)
        lacking = sizes * (np.linalg.norm(lost, axis=-1) > _NOT_SHOWN * sizes)
        return np.asarray(lacking.sum(-1) > _SLIGHTLY * sizes.sum(-1))

    @property
    def freedom(self) -> Floats:
        """[R, p] the degrees: those of the stored direction whose error is most like the row's."""
        correction, found = self.correction, np.empty(self.value.shape)
        directions = correction.directions.cpu().numpy()
        for a, root in enumerate(correction.root.cpu().numpy()):
            design = self.by_knot[:, a]
            root = root.reshape(*design.shape[1:], -1)
            covariances = root @ root.swapaxes(1, 2)
            own = np.einsum("rkc,kcd->rkd", design, covariances)
            variances = (own * design).sum(-1).clip(min=0) + 1e-300
            others = (directions @ covariances * directions).sum(-1).clip(min=0) + 1e-300
            nearest = ((own @ directions.T) ** 2 / others).sum(1).argmax(1)
            shares = variances / variances.sum(1, keepdims=True)
            overlaps = correction.overlaps[a].cpu().numpy()[nearest]
            found[:, a] = 1 / np.einsum("rk,rkl,rl->r", shares, overlaps, shares).clip(1e-9, 1)
        return found

    @property
    def errors(self) -> Floats:
        """[R, p] standard errors."""
        return np.asarray(np.sqrt(np.square(self.roots).sum(-1) + np.square(self.apart).sum(-1)))
