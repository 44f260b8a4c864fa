"""What is to be simulated, and where its cells stand."""

import math
from dataclasses import dataclass

import numpy as np

from celltide.arrays import Floats
from celltide.data.times import DAY

SECTORS = 3  # cells of a site
CENTRE = 48.0, 11.0  # the latitude and longitude of the first site
SPACING_KM = 0.7  # between sites
_SECTOR_DISTANCE_KM = 0.12  # from a site to the middle of each of its cells
_KM_IN_A_DEGREE = 111.2  # of latitude


@dataclass(frozen=True)
class Scenario:
    cells: int = 24
    days: float = 28
    step: int = 900  # seconds
    seed: int = 0
    start: int = 1_767_571_200  # Monday, 5 January 2026
    mixed: bool = False  # the cells show every kind of KPI, and all that real counters do

    @property
    def steps(self) -> int:
        return max(int(self.days * DAY // self.step), 1)

    def names(self, cells: range) -> tuple[str, ...]:
        """Such as S001-A, for a site's first sector."""
        digits = max(len(str(self.cells // SECTORS + 1)), 3)
        return tuple(f"S{cell // SECTORS + 1:0{digits}}-{'ABC'[cell % SECTORS]}" for cell in cells)

    def positions(self) -> Floats:
        """(cells, 2) in km: sites on a jittered square grid, and sectors around each."""
        rng = np.random.default_rng([self.seed, 0])
        sites = math.ceil(self.cells / SECTORS)
        sites_in_a_row = math.isqrt(sites - 1) + 1
        grid = np.stack(np.divmod(np.arange(sites), sites_in_a_row), axis=1)
        site_positions = SPACING_KM * (grid + rng.uniform(-0.3, 0.3, grid.shape))
        site, sector = np.divmod(np.arange(self.cells), SECTORS)
        angle = 2 * np.pi * sector / SECTORS
        return site_positions[site] + _SECTOR_DISTANCE_KM * np.stack([np.cos(angle), np.sin(angle)], axis=1)

    def coordinates(self) -> Floats:
        """(cells, 2): latitude and longitude."""
        km_in_a_degree = np.array([_KM_IN_A_DEGREE, _KM_IN_A_DEGREE * math.cos(math.radians(CENTRE[0]))])
        return np.array(CENTRE) + self.positions() / km_in_a_degree
