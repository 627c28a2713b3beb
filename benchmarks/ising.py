"""Ising models of 20 vertices whose graph changes: TVI-FL on a history, and `structure` on a stream."""

import time

import cvxpy
import numpy as np

from benchmarks.common import print_table, run_parts
from benchmarks.learning import f1
from bytewax_graphcpd import fit, run, segment
from bytewax_graphcpd.cli.simulation.spins import regular_couplings, sample_spins
from bytewax_graphcpd.learning import tvi

SIZE, TIMES, CHANGES = 20, 100, (50, 80)


def scene(seed, degree, vectors=8):
    """Times × vectors × vertices, and the true edges at each time."""
    random, lengths = np.random.default_rng(seed), np.diff([0, *CHANGES, TIMES])
    models = [regular_couplings(random, SIZE, degree) for _ in lengths]
    spins = np.vstack([sample_spins(random, model, n * vectors) for model, n in zip(models, lengths, strict=True)])
    return spins.reshape(TIMES, vectors, SIZE), np.repeat(models, lengths, axis=0) != 0


def convex_optimum(spins, fused, sparse, fusion="tvi-fl"):
    """The objective at CVXPY's solution, vertex by vertex."""
    total = 0.0
    for vertex in range(spins.shape[2]):
        others, weights = np.delete(spins, vertex, axis=2), cvxpy.Variable((len(spins), spins.shape[2] - 1))
        signed = (others * spins[:, :, [vertex]]).transpose(1, 0, 2)
        loss = sum(cvxpy.sum(cvxpy.logistic(-2 * cvxpy.sum(cvxpy.multiply(each, weights), axis=1))) for each in signed)
        jumps = cvxpy.sum(cvxpy.norm(cvxpy.diff(weights), 2 if fusion == "tvi-fl" else 1, axis=1))
        total += cvxpy.Problem(cvxpy.Minimize(loss + fused * jumps + sparse * cvxpy.sum(cvxpy.abs(weights)))).solve()
    return total


def solver():
    spins, rows = scene(0, 3)[0], []
    for fused, sparse in [(20, 0.5), (8, 0.25)]:
        start, problem = time.perf_counter(), tvi.Problem(spins, "tvi-fl", fields=False)
        ours, middle = problem.objective(problem.solve(fused, sparse).couplings, fused, sparse), time.perf_counter()
        best, taken = convex_optimum(spins, fused, sparse), (middle - start, time.perf_counter() - middle)
        rows.append([fused, sparse, f"{ours / best - 1:.3%}", f"{taken[0]:.2f}", f"{taken[1] / taken[0]:.0f}"])
    print_table(["λ₁", "λ₂", "Above CVXPY's objective", "Seconds", "Times quicker"], rows)


def hausdorff(found):
    gaps = np.abs(np.subtract.outer(found, CHANGES))
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) / TIMES if len(found) else 1.0


def recovery(seeds):
    """F1 is the mean over the times. A jump counts as found if any vertex has it, and an edge if both ends do."""
    rows = []
    for degree in (2, 3, 4):
        found = []
        for seed in range(seeds):
            (spins, truth), cells = scene(seed, degree), []
            for fusion in ("tvi-fl", "tesla"):
                estimate = tvi.Problem(spins, fusion, fields=False).by_aic(None, None)
                edges = (estimate.couplings != 0) & (estimate.couplings != 0).transpose(0, 2, 1)
                cells += [
                    np.mean(list(map(f1, edges, truth))),
                    hausdorff(1 + np.flatnonzero(estimate.jumps.any((1, 2)))),
                ]
                segments = segment(spins.reshape(-1, SIZE), times=np.arange(TIMES).repeat(8), penalty=fusion)
                edges = np.zeros_like(truth)
                for each in segments:
                    for a, b, _ in each.edges:
                        edges[each.start : each.end + 1, [int(a), int(b)], [int(b), int(a)]] = True
                cells += [np.mean(list(map(f1, edges, truth))), hausdorff([each.start for each in segments[1:]])]
            found.append(cells)
        rows.append([degree, *(f"{a:.2f} / {b:.3f}" for a, b in np.mean(found, axis=0).reshape(-1, 2))])
    print_table(["Degree", "TVI-FL's jumps", "`segment`", "Tesla's jumps", "`segment` with Tesla"], rows)


def rewired(random, before, whole):
    """A new graph, or only two edges that trade ends."""
    if whole:
        return regular_couplings(random, SIZE, 3, np.abs(before).max() / 2)
    while True:
        (a, b), (c, d) = random.choice(np.argwhere(before), 2)
        if len({a, b, c, d}) == 4 and not before[a, c] and not before[b, d]:
            after = before.copy()
            after[[a, c, b, d], [c, a, d, b]] = before[[a, a, c, c], [b, b, d, d]]
            after[[a, b, c, d], [b, a, d, c]] = 0
            return after


def online(seeds):
    """Fitted on 2,000 vectors with no graph, for a false alarm every 2,000. Each model gets 5 changes of each kind."""
    rows = []
    for weakest in (0.5, 0.25):
        false, found = 0, {True: [], False: []}
        for seed in range(seeds):
            before = regular_couplings(random := np.random.default_rng(seed), SIZE, 3, weakest)
            history, calm = np.split(sample_spins(random, before, 12_000), [2000])
            model = fit(history, detector="structure", false_alarm_every=2000)
            false += sum(event["state"] == "open" for event in run(model, calm).events)
            for number, whole in enumerate([True, False] * 5):
                after = rewired(random, before, whole)
                values = np.vstack([calm[300 * number : 300 * number + 300], sample_spins(random, after, 200)])
                events = [e for e in run(model, values).events if e["time"] >= 300 and e["state"] != "close"]
                named = [before[int(a), int(b)] != after[int(a), int(b)] for e in events[-1:] for a, b in e["edges"]]
                found[whole].append([events[0]["time"] - 299 if events else np.nan, sum(named), len(named)])
        for whole, each in found.items():
            delays, right, named = np.array(each).T
            measured = (
                f"{np.isfinite(delays).mean():.2f}",
                f"{np.nanmedian(delays):.0f}",
                f"{right.sum() / named.sum():.2f}",
            )
            interval = f"{10_000 * seeds / max(false, 1):,.0f}"
            rows.append([f"{weakest} to {2 * weakest}", "all" if whole else "two", *measured, interval])
    header = ["Found within 200", "Median delay", "Named edges that changed", "Vectors between false incidents"]
    print_table(["Couplings", "Edges moved", *header], rows)


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 10, {"solver": lambda _: solver(), "recovery": recovery, "online": online})
