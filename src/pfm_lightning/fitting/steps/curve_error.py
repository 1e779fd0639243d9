"""What the maximum of a likelihood leaves out, which matters most in a small cohort."""

import torch

from pfm_lightning.fitting.ascent import freedom_of
from pfm_lightning.fitting.steps.interface import Report, Work
from pfm_lightning.fitting.steps.persistence import mend_persistence
from pfm_lightning.fitting.steps.start import thin


@torch.no_grad()
def widen(work: Work) -> Report:
    """Widen the kernel about as restricted maximum likelihood would."""
    objective, kernel = work.objective, work.fitted.model.process.kernel
    (_, records, cells), freedom = objective.extent, freedom_of(objective)
    # With k effective parameters on N cells, a new subject's residual variance is about 1 + 2k/N
    # times the fitted one (Akaike's final prediction error).
    kernel.widen(kernel.mixing.new_tensor([1 + min(2 * freedom / cells, 1)]))
    # The factors are estimated from one score a record, and so is the mean along them.
    kernel.loadings.mul_((1 + 2 / records) ** 0.5)
    work.fitted.model.adopt_process()
    return Report(len(work.subjects))


@torch.no_grad()
def curve_error(work: Work) -> Report:
    """Mend the persistence, `widen`, and estimate `CurveError`."""
    objective, model = work.objective, work.fitted.subject_model
    warp, total = model.warp.fixed(), objective.extent.total
    mend_persistence(objective.batches[0], warp, total)
    report = widen(work)
    (precision,) = objective.totals(lambda batch: [batch.precision_of_the_mean(warp)])
    # Those that the basis is orthonormal over, even if this model leaves some subjects out.
    times = work.fitted.tensor(thin(work.fit.cohort.panel.times))
    model.error.estimate(model.process, model.basis, times, 1 / precision.clamp(min=1e-3))
    return report
