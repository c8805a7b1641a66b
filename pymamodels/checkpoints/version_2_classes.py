"""What single classes held differently in format versions 1 and 2, whatever their model."""

from typing import Any

import numpy as np

from pymamodels.estimation.periodic.priors import FIRST_SIZES
from pymamodels.storage.saved import Saved
from pymamodels.storage.starts import noted_starts

_PRIOR = 0.2  # Of every weight of the periodic filter, in files that name none.


def edit_keys(saved: Saved, live: Any) -> None:
    """Edit one object, which may be of a user's subclass."""
    for tag in (saved.tag, *saved.bases):
        if tag in _EDITS:
            _EDITS[tag](saved, live)
    # A default estimator may have become another kind, so the live one does not tell.
    observer = saved.values.get("estimator")
    if isinstance(observer, Saved) and "AdaptiveObserver" in (observer.tag, *observer.bases):
        observer.pop("largest_gain")
        observer.pop("swings")


def _offset_free(saved: Saved, live: Any) -> None:
    saved.pop("stiffness")
    saved.pop("lingering")
    if saved.is_version_1 and not live.model.scales.is_stable:
        saved.pop("modifiers")  # It ran without any. They start to learn.


def _single_layer(saved: Saved, live: Any) -> None:
    """Release 0.1.0 had five kinds of modifiers."""
    if "filtered" in saved and "cost_modifier" in (old := saved["filtered"]):
        slopes = np.vstack([old[f"{of}_modifier"] for of in ("cost", "limit", "output")])
        offsets = np.concatenate([[0.0], old["limit_bias"], old["output_bias"]])
        old.values = {"slopes": slopes, "reference": saved["inputs"], "offsets": offsets}


def _periodic_filter(saved: Saved, live: Any) -> None:
    """It had one prior for all weights, and a shrinkage that the priors replace."""
    if "priors" not in saved:
        saved["priors"] = np.full(len(FIRST_SIZES), _PRIOR)
        saved.pop("unproven")
        if start := saved.starts.get("covariance"):
            first = noted_starts(live)["covariance"]
            saved.starts["covariance"] = start._replace(total=first.total)


_EDITS = {
    "OffsetFreeEMPC": _offset_free,
    "SingleLayerEMPC": _single_layer,
    "PhaseKalmanFilter": _periodic_filter,
}
