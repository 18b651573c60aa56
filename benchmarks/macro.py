"""Trend inflation beside NumPyro's NUTS, for which the trend is filtered out by hand."""

from benchmarks import numpyro_peer
from benchmarks.common import publish, returns, short
from benchmarks.jobs import JOBS, measure
from pymc_sv._compat import effective_size


def main() -> None:
    """Time both chains with their warm-up, and without compilation."""
    job, y = JOBS["trend inflation"], 4 * returns("oecd", "us").to_numpy()
    ours = measure(job)
    draws, seconds = numpyro_peer.run(numpyro_peer.trend_inflation, (y,), 1000, job.draws, 0)
    theirs = min(map(effective_size, draws.values())) / seconds
    row = {"`sv.sample`": short(ours["size"] / ours["chain"]), "NumPyro": short(theirs)}
    publish("performance.md", "macro", [row])


if __name__ == "__main__":
    main()
