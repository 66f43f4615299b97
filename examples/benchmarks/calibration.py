"""How honest each method's verdicts are, on the data sets that suit it.

covered       the share of 95% intervals that hold the truth, among results marked reliable
false alarms  the share of runs on smooth problems that are flagged
flagged       the share of runs on hard problems that are flagged
silent        the share of all runs marked reliable, yet over five standard errors off
"""

import argparse

import pandas as pd

import skmc
from skmc import datasets

# A guarantee sets its own sample size, so for those methods n is only a cap.
CAP = 2**20


def problems():
    smooth = [
        datasets.make_gaussian_peak(4),
        datasets.make_product_peak(6),
        datasets.make_exponential_product(4),
    ]
    wavy = [*smooth, datasets.make_oscillatory(6)]
    rough = [
        datasets.make_kinked_peak(6),
        datasets.make_discontinuous(4),
        datasets.make_double_gaussian(4),
        datasets.make_peak_on_pedestal(),
    ]
    bounded = [datasets.make_gaussian_peak(2), datasets.make_gaussian_peak(4)]
    events = [datasets.make_linear_exceedance(10, threshold=5), datasets.make_any_exceedance()]
    evidence = [datasets.make_diabetes_regression(["bmi", "bp", "s5"]), smooth[0]]
    modes = [datasets.make_double_gaussian(4)]
    return {
        "AutoIntegrator": (skmc.AutoIntegrator(), wavy, rough + events + evidence[:1]),
        "MonteCarlo": (skmc.MonteCarlo(), wavy, rough),
        "ImportanceSampling": (skmc.ImportanceSampling(), wavy, rough),
        "AdaptiveImportanceSampling": (skmc.AdaptiveImportanceSampling(), wavy, rough),
        "Vegas": (skmc.Vegas(), wavy, rough),
        "ImportanceRegion": (skmc.ImportanceRegion(), wavy, rough),
        "Miser": (skmc.Miser(), wavy, rough),
        "Divonne": (skmc.Divonne(), wavy, rough),
        "SplitVegas": (skmc.SplitVegas(), wavy, rough),
        "AdaptiveCubature": (skmc.AdaptiveCubature(), wavy, rough),
        "CrossEntropy": (
            skmc.CrossEntropy(),
            smooth[:1],
            [*events, datasets.make_bridge_network()],
        ),
        "MarkovChainImportanceSampling": (
            skmc.MarkovChainImportanceSampling(),
            [datasets.make_shielding_chain(10)],
            [],
        ),
        "GBAS": (skmc.GBAS(), bounded, []),
        "DKLR": (skmc.DKLR(), bounded, []),
        "BridgeSampling": (skmc.BridgeSampling(), evidence, modes),
        "UmbrellaSampling": (skmc.UmbrellaSampling(), evidence, modes),
        "PathSampling": (skmc.PathSampling(), evidence, modes),
        "TPA": (skmc.TPA(), bounded, []),
        "NestedSampling": (skmc.NestedSampling(), evidence, modes),
    }


def runs_of(method, smooth, hard, options):
    comparison = skmc.MethodComparison(
        method,
        sample_sizes=[CAP if "epsilon" in method.get_params() else options.n],
        n_repeats=options.seeds,
        n_jobs=options.jobs,
        random_state=0,
    )
    runs = comparison.fit(smooth + hard).results_
    is_smooth = runs["integrand"].isin(runs["integrand"].unique()[: len(smooth)])
    is_off = runs["error"].abs() > 5 * runs["std_error"] + 1e-12 * runs["value"].abs()
    return runs.assign(smooth=is_smooth, silent=runs["reliable"] & is_off)


def summary(runs):
    return {
        "runs": len(runs),
        "covered": runs["covered"][runs["reliable"]].mean(),
        "false alarms": 1 - runs["reliable"][runs["smooth"]].mean(),
        "flagged": 1 - runs["reliable"][~runs["smooth"]].mean(),
        "silent": runs["silent"].mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("methods", nargs="*")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--n", type=int, default=2**15)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--detail", action="store_true", help="also print a row per problem")
    options = parser.parse_args()
    rows = {}
    for name, plan in problems().items():
        if name in (options.methods or [name]):
            runs = runs_of(*plan, options)
            assert not runs["failed"].any(), runs["message"][runs["failed"]].unique()
            rows[name] = summary(runs)
            if options.detail:
                parts = {key: summary(part) for key, part in runs.groupby("integrand", sort=False)}
                print(name, pd.DataFrame(parts).T.round(3).to_string(), flush=True)
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="%.3f"))
