"""Warns of a limit that does not fit the readings, as when it is given in another unit."""

import numpy as np

from celltide import _native
from celltide.arrays import Floats
from celltide.data.limits import Limits, limits_for
from celltide.data.panel import Panel
from celltide.decisions.core import history_before
from celltide.errors import log
from celltide.runtime.model import Model


class LimitCheck:
    """Counts readings over the pieces of a network, for one warning. `flag` names the limit."""

    def __init__(self, flag: str) -> None:
        self._flag = flag
        self._tally = np.zeros(3, np.int64)  # the members of a ct_limit_tally

    def add(self, model: Model, panel: Panel, limits: Floats) -> None:
        """Compares each cell's last window with its limit. A cell whose limit is NaN is left out."""
        self._tally += _native.tally_limits(model.core, history_before(panel, panel.steps), limits)

    def warn(self) -> None:
        warning = _native.limit_warning(self._tally.tolist(), self._flag == "--idle-below")
        if warning:
            log.warning("warning: %s", f"{self._flag} {warning}")


def warn_of_misfit(flag: str, limits: Limits | None, model: Model, panel: Panel) -> None:
    """Checks a whole network at once. Limits that were not given need no check."""
    if limits is not None:
        check = LimitCheck(flag)
        check.add(model, panel, limits_for(limits, panel.cells))
        check.warn()
