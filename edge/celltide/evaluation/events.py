"""Scores for saying that something will happen."""

from dataclasses import dataclass

import numpy as np

from celltide.arrays import Bools, Floats


@dataclass
class Confusion:
    """Counts the four outcomes of saying, or not saying, that something will happen."""

    hits: int = 0
    false_alarms: int = 0
    misses: int = 0
    quiet: int = 0  # not said, and it did not happen

    @classmethod
    def of(cls, said: Bools, true: Bools, counted: Bools) -> "Confusion":
        confusion = cls()
        confusion.add(said, true, counted)
        return confusion

    def add(self, said: Bools, true: Bools, counted: Bools) -> None:
        """Adds the cases that are `counted`."""
        said = np.broadcast_to(said, counted.shape)[counted]
        true = true[counted]
        self.hits += int((said & true).sum())
        self.false_alarms += int((said & ~true).sum())
        self.misses += int((~said & true).sum())
        self.quiet += int((~said & ~true).sum())

    def scores(self, prefix: str = "") -> dict[str, float]:
        """The usual scores, with `prefix` before each name. One that has no cases is NaN."""
        recall = share(self.hits, self.hits + self.misses)
        false_alarm_rate = share(self.false_alarms, self.false_alarms + self.quiet)
        return {
            f"{prefix}recall": recall,
            f"{prefix}precision": share(self.hits, self.hits + self.false_alarms),
            f"{prefix}f1": share(2 * self.hits, 2 * self.hits + self.misses + self.false_alarms),
            f"{prefix}balanced_accuracy": (recall + 1 - false_alarm_rate) / 2,
            f"{prefix}false_alarm_rate": false_alarm_rate,
        }


def share(part: float, whole: float) -> float:
    """The quotient; NaN where the whole is zero."""
    return part / whole if whole else float("nan")


def best_cut(score: Floats, true: Bools, fallback: float) -> float:
    """The cut on `score` with the best F1, set halfway to the next lower score. With no true case, `fallback`."""
    if not true.any():
        return fallback
    order = np.argsort(-score, kind="stable")
    descending = score[order]
    hits = np.cumsum(true[order])
    said = np.arange(1, len(hits) + 1)
    f1 = 2 * hits / (said + hits[-1])
    can_cut_after = np.r_[descending[1:] < descending[:-1], True]  # a cut cannot part equal scores
    best = int(np.where(can_cut_after, f1, 0).argmax())
    return float(descending[best : best + 2].mean())


def average_precision(score: Floats, true: Bools) -> float:
    """The precision at each distinct score, weighted by the true cases that it adds."""
    if not len(score):
        return float("nan")
    order = np.argsort(-score, kind="stable")
    last_of_equals = np.flatnonzero(np.r_[np.diff(score[order]) != 0, True])
    hits = np.cumsum(true[order])[last_of_equals]
    said = last_of_equals + 1
    new_hits = np.diff(hits, prepend=0)
    return share(float((new_hits * hits / said).sum()), int(true.sum()))
