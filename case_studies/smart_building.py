"""The paper's study: heat two rooms into a comfort box, with the sensor of one room broken.

The states are the two room temperatures and the ambient temperature's deviation from its mean.
The model and the published figures are from Haesaert, Van den Hof and Abate, *Observer-based
correct-by-design controller synthesis*.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from controllers import (
    Chain,
    Design,
    OutputFeedback,
    StateFeedback,
    design,
    kalman_gain,
    lq_gain,
    refine,
    simulate,
    synthesize,
)
from relations import certify
from transys import Box, Grid, GridAbstraction, LTISystem, Unrealizable

PLANT = LTISystem(
    A=[[0.8725, 0.0625, 0.0375], [0.0625, 0.8775, 0.0250], [0, 0, 0.99]],
    B=[[0.065, 0], [0, 0.06], [0.0, 0.0]],
    C=[[1, 0, 0], [0, 0, 1]],
    H=[[1, 0, 0], [0, 1, 0]],
    F=[[0.05, -0.02, 0], [-0.02, 0.05, 0], [0, 0, 0.1]],
    E=[[0.05, 0], [0, 0.05]],
)
STATES = Grid([15, 15, 0], [25, 25, 0], 0.05)
INPUTS = Grid([10, 10], [30, 30], 0.05)
FORMULA = "F G comfort"
REGIONS = {"comfort": Box([20.5, 20.5], [21, 21])}
INITIAL = (16, 14, -5)
ESTIMATE = (16, 16, 0)

# The paper's table, only to print beside the computed one.
PUBLISHED = {
    "feedforward": (3.9618, 0.4890, 1.9961, 0.4845),
    "observer": (2.1194, 0.1284, 0.5184, 0.1240),
}


def nominal_controller(step: float = 0.05) -> StateFeedback:
    """The state-feedback controller of the noiseless model, abstracted and synthesised afresh."""
    states = Grid(STATES.lower, STATES.upper, step)
    return synthesize(GridAbstraction(PLANT, states, INPUTS), FORMULA, REGIONS)


def solve() -> OutputFeedback:
    """The paper's observer-based controller."""
    K, L = lq_gain(PLANT), kalman_gain(PLANT)
    return refine(
        nominal_controller(), certify(PLANT, K=K, L=L, initial=INITIAL, estimate=ESTIMATE)
    )


def guaranteed(confidence: float = 0.95) -> Design:
    """A controller under which the real rooms, not only the nominal ones, are comfortable."""
    return design(
        PLANT,
        FORMULA,
        REGIONS,
        states=STATES,
        inputs=INPUTS,
        initial=INITIAL,
        estimate=ESTIMATE,
        confidence=confidence,
    )


def print_design(paper: OutputFeedback, seed: int) -> None:
    """The design's report and validation, and the paper's controller beside it."""
    result = guaranteed()
    settled = result.guarantee.settling_time
    print(f"\n{result}\n{result.validate(seed=seed)}")
    print(f"\nShare of 10,000 runs, at the worst step: comfort (from {settled}), input in range")
    for name, controller in (("the paper's controller", paper), ("design()", result.controller)):
        runs = simulate(controller, settled + 100, runs=10_000, seed=seed)
        comfort = REGIONS["comfort"].contains(runs.z[:, settled:]).mean(axis=0).min()
        in_range = Box(INPUTS.lower, INPUTS.upper).contains(runs.u).mean(axis=0).min()
        print(f"  {name:<24}{comfort:8.3f}{in_range:8.3f}")
    for confidence in (0.975, 0.999):
        try:
            steps = guaranteed(confidence).guarantee.settling_time
            print(f"At {confidence}: settles by step {steps}.")
        except Unrealizable as refusal:
            print(f"At {confidence}: {refusal}.")


def empirical_errors(controller: OutputFeedback, runs: int, seed: int) -> np.ndarray:
    """Each run's RMS deviation over the steps 0..99 (row 0) and 100..4000 (row 1)."""
    squares = simulate(controller, 4001, runs=runs, seed=seed).deviation ** 2
    return np.sqrt([squares[:, :100].mean(axis=1), squares[:, 100:].mean(axis=1)])


def print_table(controllers: dict[str, OutputFeedback], runs: int, seed: int) -> None:
    """The paper's table of error bounds."""
    columns = "eps_x0", "eps_inf", "steps 0..99", "100..4000"
    print("\nDeviation from the nominal model: computed (published)")
    print(" " * 12 + "".join(f"{column:>18}" for column in columns))
    for name, controller in controllers.items():
        relation = controller.relation
        measured = np.median(empirical_errors(controller, runs, seed), axis=1)
        row = zip(
            (relation.epsilon, relation.epsilon_steady, *measured), PUBLISHED[name], strict=True
        )
        print(f"{name:<12}" + "".join(f"{ours:9.4f} ({theirs:.4f})" for ours, theirs in row))
    peaks = (f"{c.relation.deviation_bound.peak:.4f} ({name})" for name, c in controllers.items())
    print(f"The per-step bound peaks at {' and '.join(peaks)}.")
    print(
        "eps_x0 is the LMI's optimum; the paper's value for the observer is feasible, but not\n"
        f"the least. The last two columns are medians of {runs} runs; the paper's are one run."
    )


def draw(controllers: dict[str, OutputFeedback], path: Path, seed: int) -> None:
    """The paper's figure, with one noise realisation for both controllers."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    runs = {name: simulate(controller, 211, seed=seed) for name, controller in controllers.items()}
    observed, comfort = runs["observer"], REGIONS["comfort"]
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplot_mosaic([["rooms", "error"], ["rooms", "ambient"]], width_ratios=[3, 2])
    rooms, corner = axes["rooms"], (comfort.lower[0], comfort.lower[1])
    zoom = rooms.inset_axes((0.64, 0.07, 0.33, 0.4), xlim=(20.3, 21.2), ylim=(20.3, 21.2))
    zoom.tick_params(labelsize=7)
    for view in (rooms, zoom):
        view.add_patch(
            Rectangle(corner, *2 * comfort.radius, fc="#c7e9c0", ec="C2", label="target")
        )
        view.plot(*runs["feedforward"].z[0].T, "o-", c="C3", ms=2.5, lw=0.5, label="feedforward")
        view.plot(*observed.z[0].T, "x-", c="0.45", ms=3, lw=0.3, label="observer-based")
        view.plot(*observed.nominal_z.T, ".-", c="C0", ms=4, lw=0.8, label="nominal model")
    rooms.set(xlabel="room 1 (°C)", ylabel="room 2 (°C)", title="Room temperatures")
    rooms.legend(loc="upper left")
    names = ["room 1", "room 2 (no sensor)", "ambient"]
    axes["error"].plot((observed.x - observed.estimate)[0], lw=1, label=names)
    axes["error"].set(ylabel=r"$x - \hat x$ (°C)", title="Estimation error")
    axes["error"].legend(loc="lower right")
    axes["ambient"].plot(observed.x[0, :, 2], c="C2", lw=1)
    axes["ambient"].set(xlabel="step", ylabel="$x_3$ (°C)", title="Ambient, less its mean")
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    """Print the gains and the table, and write the figure."""
    parser = argparse.ArgumentParser(description="Reproduce the paper's smart-building study.")
    parser.add_argument("--figure", type=Path, default=Path("smart_building.png"))
    parser.add_argument("--runs", type=int, default=200, help="runs behind the empirical columns")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if not options.figure.parent.is_dir():
        parser.error(f"--figure: there is no folder {options.figure.parent}")
    if not 1 <= options.runs <= 5000 or options.seed < 0:
        parser.error("--runs must be from 1 to 5000, and --seed at least 0")

    observer = solve()
    nominal = observer.nominal
    feedforward = refine(nominal, certify(PLANT, initial=INITIAL, estimate=ESTIMATE))
    controllers = {"feedforward": feedforward, "observer": observer}
    print(nominal.abstraction, nominal, sep="\n")
    print(
        f"From {ESTIMATE} the nominal model settles within {nominal.steps_to_goal(ESTIMATE)} steps."
    )
    with np.printoptions(precision=4, suppress=True, floatmode="fixed"):
        print(f"\nK =\n{observer.relation.K}\nL =\n{observer.relation.L}")
    print_table(controllers, options.runs, options.seed)
    chain = Chain(observer)
    print(f"\nThe chain of relations:\n{chain}\n{chain.verify()}")
    print_design(observer, options.seed)
    draw(controllers, options.figure, options.seed)
    print(f"\nWrote {options.figure}")


if __name__ == "__main__":
    main()
