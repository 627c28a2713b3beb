"""Turns the regressions of formats 1 and 2 into curves.

Those had a "level" regression on the peers' present values, and a "white" one that added the last two ticks. Format 2
also had "relations": corrections to the level regression, which were learned as it ran.
"""

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.curves import Terms
from bytewax_graphcpd.baseline.peers import PeerCurves
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Ints, Learned, Sparse
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.steps.parts import filed_under


def _pattern(matrix: Sparse) -> Sparse:
    return canonical(matrix.astype(bool).astype(float))


def peer_curves(old: Learned, is_white: bool) -> PeerCurves:
    """Return the level regression, or the white one if that was tested. The relations' terms come first."""
    none = sparse.csr_array((len(old["mean"]),) * 2)
    level, now, before, earlier, slow = (
        old.get(name, none) for name in ("level", "now", "before", "earlier", "slow_peers")
    )
    if is_white:
        shared = canonical(now * _pattern(level))
        # A peer with no weight stays, since the relations may have given it one.
        parts = [(shared + NEGLIGIBLE**2 * _pattern(level), 0), (now - shared + slow, 0), (before, 1), (earlier, 2)]
    else:
        parts = [(level, 0), (slow, 0)]
    blocks = [
        (each := Terms.straight(canonical(matrix)))._replace(lags=each.lags + lag * (each.sources >= 0))
        for matrix, lag in parts
    ]
    if not any(each.sources.size for each in blocks):
        blocks = [Terms.straight(sparse.eye_array(none.shape[0], format="csr"))]
        blocks[0].sources[:], blocks[0].gains[:] = -1, 0
    terms = Terms(*map(np.hstack, zip(*blocks, strict=True)))
    # With its old links, the join crosses keys where it did, and so a job's operators keep their saved names.
    more_errors = NEGLIGIBLE**2 * sum(map(_pattern, (level, now, before)), none)
    # The white residual of a wild value counted the error of the guess that stood in for it.
    more_errors += sparse.eye_array(none.shape[0]) * is_white
    return PeerCurves(
        *terms,
        **learned_curves(terms, np.arange(none.shape[0]), filed_under("relations", old)),
        more_errors=canonical(more_errors),
    )


def learned_curves(terms: Terms, vertices: Ints, relations: Learned) -> Learned:
    """Return the learned fields of `peer_curves`, from what the relations knew. Rows are the `vertices`."""
    size, width = terms.sources.shape
    weights, centre = terms.gains.copy(), np.zeros((size, width + 1))
    covariance = np.tile(np.eye(width, dtype=np.float32), (size, 1, 1))
    if not relations:
        fixed = {"intercept": np.zeros(size), "noise": np.ones(size), "age": np.ones(size)}
        return fixed | {"weights": weights, "centre": centre, "covariance": covariance}
    corrections, slots = relations["weights"], relations["weights"].shape[1]
    weights[:, :slots] += corrections
    centre[:, :slots], centre[:, -1] = relations["centre"][:, :-1], relations["centre"][:, -1]
    covariance[:, :slots, :slots] = relations["covariance"]
    # The white residual had the corrections filtered by the vertex's own lags.
    own_lags = terms.gains * (terms.lags > 0) * (terms.sources == vertices[:, None])
    same_source = (terms.sources[:, :, None] == terms.sources[:, None, :slots]) & (terms.lags == 1)[:, :, None]
    last_tick = (own_lags * (terms.lags == 1)).sum(axis=1, keepdims=True)
    weights -= last_tick * (same_source @ corrections[:, :, None])[..., 0] * (terms.sources >= 0)
    kept = 1 - own_lags.sum(axis=1)
    centre[:, -1] *= kept
    known = {"intercept": relations["offset"] * kept, "noise": relations["noise"], "age": relations["age"]}
    return known | {"weights": weights, "centre": centre, "covariance": covariance}
