"""Runs the benchmarks, or those named, and prints a Markdown table: `python benchmarks/run.py [NAME ...]`.

Everything runs on one core unless a row says otherwise. On a GPU it runs unchanged. Leave the machine idle.
"""

import compileall
import os
import platform
import sys

from harness import MissingPeerError, pin


def main(names: list[str]) -> None:
    pin()  # before JAX sizes its thread pool
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    import accelerator
    import batched
    import bayesian
    import commands
    import covariates
    import first_answers
    import jax
    import papers
    import safeguards
    import typed

    import gexp_jax

    # pip does this for an installed package, but not for one that is installed with -e.
    compileall.compile_dir(os.path.dirname(gexp_jax.__file__), quiet=1)

    workloads = {
        workload.__name__: workload
        for workload in (
            *(typed.typed_study, typed.typed_batches, typed.missed_peaks, typed.typed_first_answers),
            papers.whole_paper,
            accelerator.accelerator_path,
            *(
                bayesian.bayesian_study,
                bayesian.bayesian_ew,
                bayesian.censored_gamma,
                commands.bootstrap_study,
            ),
            *(batched.against_c, batched.against_plain_jax, batched.against_scipy, batched.users_ge),
            *(batched.censored_ew, batched.ew_and_ewg, batched.typed_families),
            *(safeguards.cost_of_the_referee, safeguards.cost_of_the_bounds, safeguards.newest_jax),
            *(covariates.large_regression, covariates.regression_scaling, covariates.small_regressions),
            *(first_answers.whole_commands, bayesian.exact_means, bayesian.effective_draws),
            *(commands.first_answer, commands.kundu_gupta, commands.million_replicates),
            *(commands.ten_million_replicates, commands.two_cores, commands.million_observations),
        )
    }
    if unknown := set(names) - set(workloads):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(workloads)}.")
    print(f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print("| workload | ours | peer | theirs | theirs / ours | largest relative difference |")
    print("|---|--:|---|--:|--:|---|")
    for name in names or workloads:
        try:
            for row in workloads[name]():
                ours, theirs, ratio = (
                    f"{float(f'{v:.3g}'):,g}" for v in (row.ours, row.theirs, row.theirs / row.ours)
                )
                cells = [
                    row.workload,
                    f"{ours} {row.unit}",
                    row.peer,
                    f"{theirs} {row.unit}",
                    ratio,
                    row.agreement,
                ]
                print(f"| {' | '.join(cells)} |", flush=True)
        except MissingPeerError as reason:
            print(f"Skipped {name}: {reason}.", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
