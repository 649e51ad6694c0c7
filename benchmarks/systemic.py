"""CONCORD against pyconcord at equal accuracy, and one month of CriSIFI for 2,000 institutions."""

import resource

import numba
import numpy as np
import pyconcord
from threadpoolctl import threadpool_limits

from benchmarks.timing import alternated, machine, timed
from cri_lib import concord
from cri_lib.systemic.concord import violations
from cri_lib.systemic.crisifi import crisifi
from cri_lib.systemic.options import SystemicOptions
from tests.systemic.financial_system import financial_system

SIZE, ROWS, INSTITUTIONS = 500, 1000, 2000


def against_pyconcord(penalty: float) -> None:
    rng = np.random.default_rng(0)
    data = rng.standard_normal((ROWS, 1)) * rng.uniform(0.5, 1.5, SIZE) + rng.standard_normal(
        (ROWS, SIZE)
    )
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    correlation = data.T @ data / ROWS
    # Its Barzilai-Borwein steps are its quickest, and its default limit of 100 stops short of
    # convergence.
    with threadpool_limits(1):
        (theirs, reference), (ours, found) = alternated(
            lambda: pyconcord.concord(data, lambda1=penalty / 2, maxitr=1000, bb=1).toarray(),
            lambda: concord(correlation, penalty, tolerance=1e-6),
            rounds=3,
        )
    accuracy = violations(correlation, reference, penalty).max()
    print(
        f"  penalty {penalty}: {ours:.2f} s against {theirs:.1f} s, ratio {theirs / ours:.1f};"
        f" conditions met to {violations(correlation, found, penalty).max():.0e}"
        f" against {accuracy:.0e}; largest gap {np.abs(found - reference).max():.0e}"
    )


def main() -> None:
    print(f"CONCORD on one-factor data, p = {SIZE}, on one thread; {machine()}")
    threads = numba.get_num_threads()
    numba.set_num_threads(1)  # pyconcord has one
    for penalty in (0.1, 0.3, 0.6):
        against_pyconcord(penalty)
    numba.set_num_threads(threads)
    options = SystemicOptions(crisifi_months=1, crisifi_seeds=1)
    crisifi(financial_system(20, 2, 60, seed=0), options, 0)  # compiles
    data = financial_system(INSTITUTIONS, 40, 340, seed=0)
    seconds, found = timed(lambda: crisifi(data, options, 0))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"One month for {INSTITUTIONS:,} simulated institutions: {seconds:.0f} s, {memory:.1f} GB"
    )
    print(f"  {found.crisifi_steps.drop(columns='date').iloc[0].round(3).to_dict()}")


if __name__ == "__main__":
    main()
