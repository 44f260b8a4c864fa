"""Sorts a plan's operations into phases.

Every cell finishes a phase before the next begins, so a later phase can read what other cells computed. A cell's
frame does not outlast its phase: a KEEP copies a buffer to the store, and a RECALL copies it back.

Phases that run for each cell have even numbers, and those that run once have odd ones. The phase that runs for
each cell and step ahead is the last.
"""

from collections.abc import Sequence

from celltide_export.instructions import SHIFT, Buffer, Flag, Kind, Op, Scope, buffer_of

STEPS = 1 << 20  # the number of the steps' phase
_ANYWHERE = -1  # the phase of a constant, which is made anew in each phase that reads it


def runs_once(phase: int) -> bool:
    return phase % 2 == 1


def scope_of(phase: int) -> Scope:
    if phase == STEPS:
        return Scope.EACH_STEP
    return Scope.ONCE if runs_once(phase) else Scope.EACH_CELL


def phase_of_port(name: str) -> int:
    """The phase that finds this input in its frame."""
    return STEPS if name in ("slots", "lead") else 0


def _earliest_phase(op: Op, made_in: dict[int, int]) -> int:
    """The first phase in which all that the operation reads is there. `made_in` has each buffer's phase."""
    bounds = [made_in[buffer] for buffer in op.reads() if made_in[buffer] != _ANYWHERE]
    if op.reads_store:
        stored_in = max(made_in[buffer_of(int(op.a))], 0)
        # A mean over the cells runs once, in the very next phase. The others wait for the next phase for each cell.
        bounds.append(stored_in + (1 if op.kind == Kind.CELL_MEAN else 2))
    if op.kind == Kind.RECALL:  # of constants that differ from cell to cell
        bounds.append(0)
    phase = max(bounds, default=_ANYWHERE)
    differs_by_cell = not all(map(runs_once, bounds))
    if runs_once(phase) and differs_by_cell:
        return phase + 1
    return phase


class Schedule:
    """The operations of each phase, with a KEEP and a RECALL for each buffer that crosses from one to another."""

    def __init__(
        self, ops: Sequence[Op], buffers: Sequence[Buffer], ports: dict[str, int], result: int, stepwise: bool
    ) -> None:
        self._buffers = buffers
        self._makers = {buffer_of(op.out): op for op in ops}
        self._brought: set[tuple[int, int]] = set()  # (buffer, phase)
        self.kept_until: dict[int, int] = {}  # for each buffer in the store, the last phase that reads it
        self.made_in = {buffer_of(address): phase_of_port(name) for name, address in ports.items()}
        for op in ops:
            self.made_in[buffer_of(op.out)] = _earliest_phase(op, self.made_in)

        last_phase = STEPS if stepwise else self._phase_for_result(result)
        self.phases: dict[int, list[Op]] = {0: [], last_phase: []}
        for op in ops:
            phase = self.made_in[buffer_of(op.out)]
            if phase != _ANYWHERE:
                self._add(op, phase)
        self._bring(buffer_of(result), last_phase)
        for buffer in self.kept_until:
            self._insert_keep(buffer)
        self.phases = dict(sorted(self.phases.items()))

    def _phase_for_result(self, result: int) -> int:
        """Each cell gives a result, so the last phase runs for each cell."""
        phase = max(self.made_in[buffer_of(result)], 0)
        return phase + 1 if runs_once(phase) else phase

    def _add(self, op: Op, phase: int) -> None:
        self.phases.setdefault(phase, [])
        for buffer in sorted(op.reads()):
            self._bring(buffer, phase)
        if op.reads_store:
            self._keep_until(buffer_of(int(op.a)), phase)
        self.phases[phase].append(op)

    def _bring(self, buffer: int, phase: int) -> None:
        """Sees to it that the buffer is in this phase's frame."""
        if self.made_in[buffer] == phase or (buffer, phase) in self._brought:
            return
        self._brought.add((buffer, phase))
        if self.made_in[buffer] == _ANYWHERE:
            self._add(self._makers[buffer], phase)
        else:
            self._keep_until(buffer, phase)
            self.phases[phase].append(self._transfer(Kind.RECALL, buffer))

    def _keep_until(self, buffer: int, phase: int) -> None:
        self.kept_until[buffer] = max(phase, self.kept_until.get(buffer, 0))

    def _insert_keep(self, buffer: int) -> None:
        """Puts a KEEP right after the operation that makes the buffer, or for a port at the start of its phase."""
        ops = self.phases[self.made_in[buffer]]
        after_maker = next((index + 1 for index, op in enumerate(ops) if buffer_of(op.out) == buffer), 0)
        ops.insert(after_maker, self._transfer(Kind.KEEP, buffer))

    def _transfer(self, kind: Kind, buffer: int) -> Op:
        """A KEEP or a RECALL of a whole buffer."""
        address = buffer << SHIFT
        flags = Flag.SHARED if runs_once(self.made_in[buffer]) else 0
        return Op(kind, out=address, a=address, width=self._buffers[buffer].size, flags=flags)
