"""SlotCast, the default model: an encoder that runs once for a cell, and a small decoder for each step ahead.

    last steps, past days' levels, gaps ──► Encoder ──► code, and for each past day a factor and a preference
                                                                   │
    slots: the past days at the step's time of day                 ▼
        ──► rescale each day to today's level ──► weigh the days ──► plain forecasts ──► two layers
                                                                            │                 │
                     median = a blend of those + corrections by today's anomaly and the trend ◄┤
                     quantiles = median + a ladder of distances, in units of the slots' spread ◄┘

Rescaling lets it use the whole window after a lasting change of level. Weighing lets it compare a holiday with
Sundays, and pass over gaps and past events. Both halves see differences in units of the cell's own noise, so one set
of weights serves a cell that runs like clockwork and one that is all bursts, at any step.
"""

from pathlib import Path

from torch import Tensor, nn

from celltide.runtime.manifest import Stepwise, Task
from celltide_training.models.layers.quantiles import QuantileNetwork
from celltide_training.models.layers.slotcast_decoder import Decoder
from celltide_training.models.layers.slotcast_encoder import Encoder
from celltide_training.models.layers.slotcast_inputs import GAP_SPANS, SPANS, STEP_GAP_SPANS, STEP_SPANS, Past

STARTER_WEIGHTS = Path(__file__).with_name("slotcast.safetensors")

# The median and the 80% band count most, as users read those. A week's chance of congestion rests on the outermost.
_LOSS_SHARES = {
    0.005: 1.0,
    0.025: 0.7,
    0.1: 1.3,
    0.2: 0.5,
    0.35: 0.5,
    0.5: 6.0,
    0.65: 0.5,
    0.8: 0.5,
    0.9: 1.3,
    0.975: 0.7,
    0.995: 1.0,
}
LEVELS = tuple(_LOSS_SHARES)
MEDIAN = LEVELS.index(0.5)


class SlotCast(QuantileNetwork):
    any_horizon = Stepwise(LEVELS, SPANS, STEP_SPANS, GAP_SPANS, STEP_GAP_SPANS)
    loss_shares = _LOSS_SHARES
    starter_weights = STARTER_WEIGHTS

    def __init__(self, task: Task, settings: QuantileNetwork.Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.encoder = Encoder(settings.hidden, with_neighbours=self.graph is not None)
        self.decoder = Decoder(settings.hidden, rungs=len(LEVELS) - 1)

    def neighbour_layers(self) -> list[nn.Module]:
        return [*self.encoder.neighbour_layers()]

    def forward(
        self,
        series: Tensor,  # (cells, SPANS and GAP_SPANS)
        clock: Tensor,
        zero: Tensor,
        pace: Tensor,
        slots: Tensor,  # (cells, steps, STEP_SPANS and STEP_GAP_SPANS)
        lead: Tensor,  # (cells, steps, features of how far ahead each is)
        neighbours: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Tensor:  # (cells, steps, LEVELS)
        cell = self.encoder(Past.of(series), clock, zero, pace, neighbours, weights)
        return self.quantiles(*self.decoder(cell, slots, lead, clock))
