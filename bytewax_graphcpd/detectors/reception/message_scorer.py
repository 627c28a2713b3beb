"""From messages to each station's count in each window."""

import numpy as np
from scipy import sparse

from bytewax_graphcpd.alignment.message_windows import Admitted
from bytewax_graphcpd.core.arrays import Array, Ints, Learned, groups
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.detectors.reception.counts import normal_scores, tally
from bytewax_graphcpd.detectors.reception.patterns import TRIAL, bit_matrix, receptions, trials
from bytewax_graphcpd.detectors.reception.regressions import REGRESSIONS
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.steps.chain import Block


class MessageScorer:
    """The `MessageScoring` of a fitted model. A share is rows of `TRIAL`."""

    def __init__(self, regression: str, learned: Learned) -> None:
        self._regression, self._learned = REGRESSIONS[regression], learned
        self._bits = sparse.csr_array(bit_matrix(learned["predictors"]).T)

    def shares(self, admitted: Admitted, sharding: Sharding) -> dict[str, Array]:
        heard = receptions(admitted.stations, len(sharding.graph))
        found = trials(heard, np.array(admitted.ticks, dtype=np.int64), self._bits)
        shares = {sharding.keys[number]: found[rows] for number, rows in groups(sharding.owner[found["station"]])}
        return dict.fromkeys(sharding.keys if admitted.closed else (), np.empty(0, TRIAL)) | shares

    def count(
        self, tallies: dict[int, Ints], share: Array, closed: list[int], members: Ints, clock: Clock
    ) -> list[Block]:
        def tallied(rows: Array) -> Ints:
            chances = self._regression.predict(self._learned, rows["station"], rows["pattern"])
            return tally(np.searchsorted(members, rows["station"]), chances, rows["heard"], len(members))

        for tick, rows in groups(share["tick"]):
            tallies[tick] = tallies.get(tick, 0) + tallied(share[rows])
        scored = {tick: normal_scores(tallies.pop(tick, 0) + tallied(share[:0])) for tick in closed}
        return [Block(np.array([tick]), {k: row[None] for k, row in scored[tick].items()}, clock) for tick in closed]
