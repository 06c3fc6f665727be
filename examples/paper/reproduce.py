"""Recompute every table of the paper, print it beside the printed figures, and fail on a mismatch.

python examples/paper/reproduce.py [table ...]      Plots go to out/paper.
"""

import json
import sys
from decimal import Decimal
from pathlib import Path

import experiments
import numpy as np

PRINTED = json.loads(Path(__file__).with_name("printed.json").read_text())


def digits(ours, printed):
    """Equal to the printed digits. Errors are printed to four, and drop a last zero."""
    return abs(ours - float(printed)) <= 0.5000001 * 10.0 ** Decimal(printed).as_tuple().exponent


def count(ours, printed):
    return ours is None if printed == ">1000" else ours == int(printed)


def magnitude(ours, printed):
    """For condition estimates, which depend on the estimator and on the local basis."""
    return 0.1 <= ours / float(printed) <= 10


def roundoff(ours, printed):
    return ours <= 10 * max(float(printed), np.finfo(float).eps)


def quadrature(ours, printed):
    """On the icosahedron itself, the paper's own quadrature splits the triple eigenvalue."""
    return abs(ours / float(printed) - 1) <= 3e-7


def errors(experiment):
    return lambda row: zip(
        experiment(int(row[0]), int(row[1])), row[2::2], [digits] * 2, strict=True
    )


def eigenvalues(experiment, coarse=digits):
    def compare(row):
        test = coarse if row[1] == "1" else digits
        return zip(experiment(int(row[0]), int(row[1])), row[2:], [test] * 3, strict=True)

    return compare


def tables():
    """label: (printed rows, how many leading entries name a row, the comparison of a row)."""
    studies = {}

    def study(smooth):
        return (
            studies[smooth]
            if smooth in studies
            else studies.setdefault(smooth, experiments.Study(smooth))
        )

    def three_exact(row):
        method = "saddle" if "saddle" in row[1] else "nullspace"
        report = study("C^1" in row[0]).solve(method, condition=True).report
        return zip(
            (report.size, report.condition, report.constraint_residual),
            row[2:],
            (count, magnitude, roundoff),
            strict=True,
        )

    def two_sweeps(row):
        ours = [x for smooth in (False, True) for x in study(smooth).sweep_row(int(row[0]))]
        return zip(ours, row[1:], [magnitude, count, count] * 2, strict=True)

    def listed(experiment, columns, tests):
        return lambda row: zip(
            experiment(int(row[0])), [row[c] for c in columns], tests, strict=True
        )

    comparisons = {
        "flat-source": (2, errors(experiments.flat_source)),
        "flat-hdiv": (2, errors(experiments.flat_hdiv)),
        "ps-exactness": (
            1,
            listed(experiments.ps_exactness, range(1, 10), [count] * 7 + [roundoff] * 2),
        ),
        "ps-biharmonic": (
            1,
            listed(experiments.ps_biharmonic, [1, 2, 3, 5, 7], [count] * 2 + [digits] * 3),
        ),
        "three-exact": (2, three_exact),
        "alw-two-sweeps": (1, two_sweeps),
        "flat-eigs": (2, eigenvalues(experiments.flat_eigs)),
        "sphere-source": (2, errors(experiments.sphere_source)),
        "sphere-eigs": (2, eigenvalues(experiments.sphere_eigs, quadrature)),
        "hyper": (1, listed(experiments.hyperboloid, [1, 3, 5], [digits, digits, roundoff])),
    }
    result = {label: (PRINTED[f"tab:{label}"], *entry) for label, entry in comparisons.items()}
    result["sphere-hdiv"] = PRINTED["tab:sphere-source"], 2, errors(experiments.sphere_hdiv)
    result["kernel"] = (
        [["8"]],
        1,
        lambda _: zip(experiments.kernel_check(), ["961"] * 3, [count] * 3, strict=True),
    )
    return result


def shown(value, printed):
    if value is None or isinstance(value, int | np.integer):
        return ">1000" if value is None else str(value)
    return f"{value:.{max(3, len(Decimal(printed).as_tuple().digits) + 1)}g}"


def reproduce(label, rows, n_keys, compare):
    """Print a table. Returns the number of mismatches, and our rows."""
    print(f"\n{label}: ours (printed)")
    mismatches, results = 0, []
    for row in rows:
        entries = [(ours, printed, test(ours, printed)) for ours, printed, test in compare(row)]
        mismatches += sum(not agrees for *_, agrees in entries)
        cells = [
            f"{shown(ours, printed)} ({printed}){'' if agrees else ' MISMATCH'}"
            for ours, printed, agrees in entries
        ]
        print(
            "  "
            + " ".join(f"{key:>3}" for key in row[:n_keys])
            + " | "
            + "  ".join(f"{c:<24}" if len(cells) < 6 else c for c in cells).rstrip()
        )
        results.append([*row[:n_keys], *(ours for ours, *_ in entries)])
    return mismatches, results


def draw(results, folder):
    from matplotlib.figure import Figure

    folder.mkdir(parents=True, exist_ok=True)
    for label, rows in results.items():
        if label in ("kernel", "three-exact", "ps-exactness"):
            continue
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        ax, table = figure.subplots(), np.array(rows, float)
        if label == "alw-two-sweeps":
            ax.semilogy(table[:, 0], table[:, [2, 5]], "o-", label=["H(curl), d = 3", "C1, d = 5"])
            ax.set(xlabel="log10 ε", ylabel="iterations to 1e-4")
        else:
            if label in ("hyper", "ps-biharmonic"):
                columns = [0, 1, 2] if label == "hyper" else [0, 3, 5]
                table = np.column_stack(
                    [np.full(len(table), 1 + (label != "hyper")), table[:, columns]]
                )
            for d in np.unique(table[:, 0]):
                n, first, second = table[table[:, 0] == d, 1:4].T
                if label.endswith("eigs"):
                    first = first / (2 if "sphere" in label else np.pi**2) - 1
                (line,) = ax.loglog(1 / n, first, "o-", label=f"d = {d:g}")
                if not label.endswith("eigs"):
                    ax.loglog(1 / n, second, "s--", color=line.get_color())
            ax.set(
                xlabel="h",
                ylabel="relative error"
                if label.endswith("eigs")
                else "error: L2 (solid), derivative (dashed)",
            )
            ticks = 1 / np.unique(table[:, 1])[::2]
            ax.set_xticks(ticks, [f"1/{1 / h:g}" for h in ticks])
            ax.set_xticks([], minor=True)
        ax.set_title(label)
        ax.legend()
        figure.savefig(folder / f"{label}.png", dpi=120)


def main(labels):
    every = tables()
    outcomes = {label: reproduce(label, *every[label]) for label in labels or every}
    draw({label: rows for label, (_, rows) in outcomes.items()}, Path("out/paper"))
    mismatches = sum(n for n, _ in outcomes.values())
    print(f"\n{mismatches} mismatches in {len(outcomes)} tables; plots are in out/paper")
    return int(mismatches > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
