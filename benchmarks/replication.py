"""The papers' figures beside ours. Name examples on the command line to run only those."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_sv as sv
from benchmarks.common import QUIET, inefficiencies, publish, returns, series, short, table
from benchmarks.primiceri import compared, fitted
from pymc_sv.models.priors import declare

# The source, the quantity, the paper's figure and ours.
Rows = Iterator[tuple[str, str, str, str]]


def ksc_priors() -> dict[str, Any]:
    """Return the priors of Omori et al. (2007), with their prior on sigma squared."""
    return {"mu": pm.Normal.dist(0, 1), "sigma2": pm.InverseGamma.dist(2.5, 0.025)}


def fit(model: pm.Model, step: Any = "auto", **options: Any) -> Any:
    """Sample two chains."""
    return sv.sample(model, step, **{"chains": 2, "cores": 1, "draws": 2000, **QUIET, **options})


def moments(trace: Any, *names: str) -> str:
    """Format posterior means, with standard deviations in brackets."""
    found = sv.summary(trace)
    return ", ".join(
        f"{found.loc[name, 'mean']:.3g} ({found.loc[name, 'sd']:.2g})" for name in names
    )


def acceptance(trace: Any, *names: str) -> str:
    """Format mean acceptance rates."""
    return ", ".join(f"{float(trace.sample_stats[name].mean()):.3f}" for name in names)


def pitt_shephard() -> Rows:
    """Compare separate, relaxed and joint block sampling with ten knots."""
    model, source = (
        sv.build_model(series("gbpusd"), priors=ksc_priors()),
        "Pitt and Shephard, GBP/USD",
    )
    yield source, "phi, sigma", "0.974 (0.013), 0.169 (0.038)", moments(fit(model), "phi", "sigma")
    for label, printed, options in [
        ("separate", 191, {}),
        ("relaxed", 302, {"relaxation": 0.65}),
        ("joint", 23, {"parameters": "joint"}),
    ]:
        found = inefficiencies(
            model, partial(sv.BlockMH, blocks=11, **{"parameters": "centred"} | options), 80_000
        )
        yield source, f"inefficiency of sigma, {label}", str(printed), short(found["sigma"])


def mixture() -> Rows:
    """Repeat Table 5 of Omori et al., and compare the path updates."""
    model = sv.build_model(
        series("nikkei"), leverage=True, priors=ksc_priors() | {"rho": sv.SignedBeta.dist(1, 1)}
    )
    source, names = "Omori et al., Table 5 (TOPIX)", ("phi", "sigma", "rho")
    weighted = fit(model, partial(sv.MixtureFFBS, correction="reweight"), chains=1, draws=10_000)
    yield (
        source,
        "phi, sigma, rho",
        "0.951 (0.019), 0.134 (0.026), -0.358 (0.13)",
        moments(weighted, *names),
    )
    yield (
        source,
        "their inefficiency",
        "9.3, 13.0, 6.8",
        ", ".join(map(short, sv.summary(weighted).loc[list(names), "inefficiency"])),
    )
    yield (
        source,
        "sd of the log weights",
        "0.34",
        f"{float(weighted.sample_stats['log_weight'].std()):.2f}",
    )
    for method, sweeps in (("mh", 100_000), ("griddy", 20_000)):
        found = inefficiencies(model, partial(sv.SingleMove, method=method), sweeps)
        yield (
            "Omori et al., Table 3 (simulated)",
            f"inefficiency of sigma, single move by {method}",
            "1,350",
            short(found["sigma"]),
        )
    linearised = fit(model, partial(sv.MixtureFFBS, leverage="linearised"))
    ours = f"{moments(linearised, 'rho')}; {acceptance(linearised, 'path_accept')}"
    yield (
        "Tsay, section 12.8",
        "linearised filter on the Nikkei: rho; acceptance",
        "none comparable",
        ours,
    )


def six_models() -> Rows:
    """Repeat Table 6 of Omori et al."""
    flat, nu = {"rho": sv.SignedBeta.dist(1, 1)}, {"nu": pm.Gamma.dist(16, 0.8)}
    options = {
        "SV": {},
        "SV-t": {"errors": "t", "priors": nu},
        "ASV": {"leverage": True, "priors": flat},
        "ASV-t": {"leverage": True, "errors": "t", "priors": flat | nu},
        "ASV-g": {
            "leverage": True,
            "errors": "lognormal",
            "priors": flat
            | {"tau": lambda name: declare("tau_squared", pm.Gamma.dist(1, 1)) ** 0.5},
        },
        "SP": {
            "leverage": True,
            "components": 2,
            "priors": {"rho": sv.SignedBeta.dist([1, 10], [1, 10])},
        },
    }
    models = {
        label: sv.build_model(
            series("nikkei"), **given | {"priors": ksc_priors() | given.get("priors", {})}
        )
        for label, given in options.items()
    }
    found = sv.bayes_factors(
        {label: fit(model) for label, model in models.items()}, models=models, random_seed=1
    )
    for label, printed in zip(list(options)[1:], (0.74, 2.24, 2.36, 0.64, 2.30), strict=True):
        (value, error), (base, base_error) = (
            found.loc[name, ["log_evidence", "se"]] for name in (label, "SV")
        )
        yield (
            "Omori et al., Table 6 (TOPIX)",
            f"log evidence of {label} less SV",
            f"{printed:.2f}",
            f"{value - base:.2f} ± {np.hypot(error, base_error):.2f}",
        )


def block() -> Rows:
    """Repeat Tables 6, 7 and 9 of Omori and Watanabe."""
    y = returns("nikkei").loc["1997-08-01":"2002-07-31"]
    trace = fit(
        sv.build_model(y, leverage=True), partial(sv.BlockMH, blocks=40, parameters="centred")
    )
    yield (
        "Omori and Watanabe, Table 5 (TOPIX)",
        "phi, sigma, rho",
        "0.945 (0.019), 0.193 (0.033), -0.442 (0.10)",
        moments(trace, "phi", "sigma", "rho"),
    )
    yield (
        "Omori and Watanabe, Table 6 (TOPIX)",
        "accept-reject and MH rates, 40 blocks",
        "0.852, 0.856",
        acceptance(trace, "screen_accept", "path_accept"),
    )
    y = sv.simulate(1000, phi=0.95, sigma=0.1, rho=-0.5, state_dependent=True, random_seed=1)["y"]
    model, step = (
        sv.build_model(y, leverage=True, state_dependent=True),
        partial(sv.BlockMH, blocks=30, parameters="centred", sweeps=1),
    )
    trace, source, names = (
        fit(model, step, chains=1, draws=50_000, keep_path="summary"),
        "Omori and Watanabe, Tables 7 and 9",
        ["phi", "sigma", "rho"],
    )
    yield (
        source,
        "state-dependent, true 0.95, 0.1, -0.5",
        "0.944 (0.019), 0.129 (0.025), -0.415 (0.12)",
        moments(trace, *names),
    )
    yield (
        source,
        "their inefficiency",
        "193, 332, 116",
        ", ".join(map(short, sv.summary(trace).loc[names, "inefficiency"])),
    )
    yield source, "MH rate, 30 blocks", "0.450", acceptance(trace, "path_accept")


def autoregressions() -> Rows:
    """Repeat Tsay's examples 12.1 and 12.2."""
    rates = table("tsay_treasury")
    priors = {
        "beta": pm.Normal.dist(0, 2),
        "ar": pm.Normal.dist(0, [0.5, 0.4]),
        "sd2": pm.InverseGamma.dist(5, 0.25),
    }
    trace = fit(sv.build_ar_model(rates["c3"], 2, regressors=rates[["c1"]], priors=priors))
    yield (
        "Tsay, Table 12.1",
        "slope, AR(2), variance",
        "0.793 (0.008), 0.184 (0.019), -0.036 (0.021), 0.00479 (0.00013)",
        moments(trace, "beta[c1]", "ar[1]", "ar[2]", "sd2"),
    )
    priors = {"size_sd": 0.1**0.5, "sd2": pm.InverseGamma.dist(2.5, 0.0064)}
    trace = fit(sv.build_ar_model(table("tsay_gs3")["c3"], 3, outliers=True, priors=priors))
    yield (
        "Tsay, example 12.2",
        "AR(3), variance",
        "0.252 (0.046), 0.003 (0.045), 0.110 (0.046), 0.0118 (0.0008)",
        moments(trace, "ar[1]", "ar[2]", "ar[3]", "sd2"),
    )
    on, size = trace.posterior["outlier"].values, trace.posterior["size"].values
    chances, sizes = on.mean(axis=(0, 1)), (on * size).mean(axis=(0, 1))
    ours = "; ".join(
        f"t = {t + 1}: {chances[t]:.2f}, {sizes[t]:.3f}" for t in np.argsort(-chances)[:2]
    )
    yield (
        "Tsay, example 12.2",
        "likeliest outliers: chance, size",
        "t = 323: 0.83, -0.304; t = 201: 0.58, 0.176",
        ours,
    )


def tsay_volatility(name: str, n: int, slope: float) -> Any:
    """Declare a path under Tsay's priors on its intercept, slope and variance."""
    intercept = pm.Normal(f"intercept{name}", 0, 0.5)
    phi = pm.TruncatedNormal(f"phi{name}", slope, 0.2, lower=-1, upper=1)
    sigma = pm.InverseGamma(f"sigma2{name}", 5, 0.5) ** 0.5
    return sv.LogVolatility(f"h{name}", intercept / (1 - phi), phi, sigma, shape=n)


def monthly_models() -> tuple[pm.Model, pm.Model]:
    """Declare Tsay's examples 12.3 and 12.4."""
    y = table("tsay_sp500")["ret"]
    with pm.Model() as one:
        sv.Returns("y", tsay_volatility("", len(y), 0.6), mean=pm.Normal("mean", 0, 2), observed=y)
    ibm, index = table("tsay_ibm").to_numpy().T
    with pm.Model() as model:
        means, n = pm.Normal("mean", 0, 2, shape=2), len(ibm)
        q = sv.DynamicCoefficients(
            "q",
            [pm.Normal("gamma")],
            0.0,
            pm.InverseGamma("sigma2_q", 2.5, 0.5) ** 0.5,
            shape=(n, 1),
        )
        sv.Returns("ibm", tsay_volatility("_1", n, 0.7), mean=means[0], observed=ibm)
        sv.Returns(
            "sp500",
            tsay_volatility("_2", n, 0.7),
            mean=means[1] + q[:, 0] * (ibm - means[0]),
            zeros="keep",
            observed=index,
        )
    return one, model


def monthly() -> Rows:
    """Repeat them."""
    one, two = monthly_models()
    yield (
        "Tsay, example 12.3",
        "mean, intercept, phi, sigma²",
        "0.409 (0.16), 0.454 (0.068), 0.837 (0.025), 0.086 (0.007)",
        moments(fit(one), "mean", "intercept", "phi", "sigma2"),
    )
    trace, source = fit(two), "Tsay, Table 12.2(b)"
    yield source, "means", "0.53 (0.26), 0.51 (0.17)", moments(trace, "mean[0]", "mean[1]")
    yield (
        source,
        "phi and sigma² of each series",
        "0.80 (0.03), 0.07 (0.01), 0.81 (0.03), 0.07 (0.01)",
        moments(trace, "phi_1", "sigma2_1", "phi_2", "sigma2_2"),
    )
    yield (
        source,
        "mean and variance of q",
        "0.38 (0.03), 0.07 (0.01)",
        moments(trace, "gamma", "sigma2_q"),
    )


def switching() -> Rows:
    """Repeat Tsay's example 12.6."""
    trace = fit(sv.build_switching_model(table("tsay_ge")["ret"]), draws=4000)
    printed = (
        "0.111 (0.043), 0.089 (0.012), 2.07 (1.0), 0.844 (0.038), 0.033 (0.033)",
        "0.247 (0.050), 0.112 (0.014), 2.74 (1.1), 0.869 (0.031), 0.068 (0.024)",
    )
    for state in (0, 1):
        names = [
            f"{name}[{state}]" for name in ("premium", "switch", "omega", "persistence", "reaction")
        ]
        yield (
            "Tsay, Table 12.5",
            f"state {state}: premium, switch, omega, persistence, reaction",
            printed[state],
            moments(trace, *names),
        )


def cisco() -> Rows:
    """Do Tsay's exercise 12.5."""
    trace = fit(sv.build_model(table("tsay_cisco")["ret"], mean="constant"))
    volatility = np.exp(sv.forecast(trace, 1, random_seed=1).predictions["h"].values / 2)
    low, median, high = np.quantile(volatility, [0.05, 0.5, 0.95])
    loss = -1e6 * np.expm1(-sv.value_at_risk(trace, random_seed=1)[1] / 100)
    yield (
        "Tsay, exercise 12.5",
        "Cisco's next volatility (90% interval); 1% VaR of $1m",
        "an exercise",
        f"{median:.2f}% ({low:.2f} to {high:.2f}); ${loss:,.0f}",
    )


def primiceri() -> Rows:
    """Compare Primiceri's VAR with a run of the R package bvarsv."""
    yield (
        "Primiceri, as bvarsv 1.1 fits it",
        "widest gap of a residual sd; of a median response; least effective draws of an sd per CPU "
        "second",
        "none; none; 1.5",
        compared(*fitted(table("primiceri"))),
    )


EXAMPLES = {
    f.__name__: f
    for f in (
        pitt_shephard,
        mixture,
        six_models,
        block,
        autoregressions,
        monthly,
        switching,
        cisco,
        primiceri,
    )
}


def main() -> None:
    """Run the examples."""
    chosen, rows = [name for name in sys.argv[1:] if name != "--write"], []
    if set(chosen) - set(EXAMPLES):
        raise SystemExit(f"The examples are {', '.join(EXAMPLES)}.")
    for name in chosen or EXAMPLES:
        for cells in EXAMPLES[name]():
            rows.append(
                dict(
                    zip(
                        ("Source", "Quantity", "Paper", "Ours", "Example"),
                        (*cells, f"`{name}`"),
                        strict=True,
                    )
                )
            )
    publish("replication.md", "part" if chosen else "table", rows)


if __name__ == "__main__":
    main()
