"""How many runs met the condition that they were recorded to stop on."""

import numpy as np

from analyzer.replay.block import Block, steps_of
from analyzer.replay.collector import Collector
from analyzer.replay.evaluator import Evaluator
from schemas.archive.format import END
from schemas.model.network import Network
from schemas.model.stopping import STOPPED
from schemas.results import Row


class Stops(Collector):
    """It goes along with the pass of an analysis, and gives no row."""

    columns = ()
    many_runs = True

    def __init__(self, network: Network) -> None:
        self._evaluator = Evaluator(network, [network.model.parse(STOPPED)])

    def start(self) -> int:
        return 0

    def update(self, accumulator: int, block: Block) -> int:
        for steps in steps_of(block).pieces(self._evaluator.most_steps):
            if len(last := steps.segments.stop[steps.segments.ending == END] - 1):
                stopped = self._evaluator.on(self._evaluator.inputs_at(steps, last))
                accumulator += int(np.count_nonzero(stopped))
        return accumulator

    def merge(self, earlier: int, later: int) -> int:
        return earlier + later

    def finish(self, accumulator: int) -> list[Row]:
        return []
