"""Random requests that plain LQG meets, and how many of them design() refuses.

    python benchmarks/campaign.py [SEED ...] [--count 300] [--spare 0.2]

The rival is a steady Kalman filter and an LQ gain of random weights, which steer a random plant to
a set point. It shares no code with design(). Its exact means and variances give the narrowest
regions and range of inputs that it keeps at the confidence, by the union bound. The request is
those, each widened by the share ``spare``.
"""

import argparse
import statistics
import time

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.special import ndtri

from controllers import design
from transys import Box, Gaussian, LTISystem, Unrealizable

FOR_EVER = 400  # steps; the rival's loop has long settled by then


def random_plant(rng):
    """Up to five states, which decay, integrate or grow; and the spread of its start."""
    n = rng.integers(1, 6)
    m, p, q = (rng.integers(1, min(n, 2) + 1) for _ in range(3))
    A = rng.normal(size=(n, n))
    if rng.random() < 0.5:  # finely sampled
        A = np.eye(n) + 0.15 * (A - np.eye(n) * np.linalg.eigvals(A).real.max())
    A *= rng.choice([0.6, 0.9, 0.97, 1.0, 1.05]) / abs(np.linalg.eigvals(A)).max()
    process, sensor = 10 ** rng.uniform(-3, -1, 2)
    plant = LTISystem(
        A,
        rng.normal(size=(n, m)),
        C=rng.normal(size=(p, n)),
        H=rng.normal(size=(q, n)),
        F=process * rng.normal(size=(n, rng.integers(1, n + 1))),
        E=sensor * np.eye(p),
    )
    return plant, rng.choice([0, 0.03, 0.3])


def lqg(plant, rng):
    """K, and the M that corrects the estimate by the present measurement."""
    A, B, C, H, F, E = plant.A, plant.B, plant.C, plant.H, plant.F, plant.E
    Q = H.T @ H + rng.choice([1e-3, 1]) * np.eye(len(A))
    R = 10 ** rng.uniform(-1, 3) * np.eye(B.shape[1])
    S, P = solve_discrete_are(A, B, Q, R), solve_discrete_are(A.T, C.T, F @ F.T, E @ E.T)
    K = np.linalg.solve(B.T @ S @ B + R, B.T @ S @ A)
    return K, np.linalg.solve(C @ P @ C.T + E @ E.T, C @ P).T


def moments(plant, K, M, rest, start, spread, kind):
    """By step, for z and then u: the mean, the radius that is bounded, and the deviation."""
    A, B, C, (n, m) = plant.A, plant.B, plant.C, plant.B.shape
    x, x_hat, w1, w2 = np.split(
        np.eye(2 * n + plant.F.shape[1] + len(C)), np.cumsum([n, n, plant.F.shape[1]])
    )
    corrected = x_hat + M @ (C @ (x - x_hat) + plant.E @ w2)
    u = -K @ corrected
    step = np.vstack([A @ x + B @ u + plant.F @ w1, A @ corrected + B @ u])
    view, level = np.vstack([plant.H @ x, u]), np.r_[plant.H @ rest[:n], rest[n : n + m]]
    (loop, pushes), (rows, seen) = (np.hsplit(both, [2 * n]) for both in (step, view))
    if abs(np.linalg.eigvals(loop)).max() > 0.98:
        raise ValueError("the loop is too slow")
    power, found = 1 if kind == "bounded" else 2, []
    noise = (abs(seen) ** power).sum(axis=1)
    for _ in range(FOR_EVER):
        first = spread * rows[:, :n]
        radius = abs(first).sum(axis=1) * (kind != "gaussian") + noise * (power == 1)
        variance = (first**2).sum(axis=1) * (kind == "gaussian") + noise * (power == 2)
        found.append([level + rows @ np.tile(start - rest[:n], 2), radius, np.sqrt(variance)])
        noise, rows = noise + (abs(rows @ pushes) ** power).sum(axis=1), rows @ loop
    return np.swapaxes(found, 0, 1)


def request(seed, spare=0.2):
    """The arguments of design(), for a task that the rival meets with that share to spare."""
    rng = np.random.default_rng(seed)
    while True:
        plant, spread = random_plant(rng)
        (n, m), q = plant.B.shape, len(plant.H)
        at_rest = np.linalg.svd(np.c_[plant.A - np.eye(n), plant.B])[2][n:]
        rest, start = rng.normal(size=m) @ at_rest, rng.normal(size=n) * rng.integers(2)
        kind = rng.choice(["gaussian", "box", "bounded"])
        try:
            mean, radius, std = moments(plant, *lqg(plant, rng), rest, start, spread, kind)
            break
        except ValueError:
            continue
    confidence, first = rng.choice([0.9, 0.99, 0.999]), int(rng.choice([5, 15, 40]))
    last = first + 15
    formula, begin, end = [
        ("F G goal", FOR_EVER // 4, FOR_EVER),
        ("F G goal & G safe", FOR_EVER // 4, FOR_EVER),
        (f"F[0:{first}] G goal", first, FOR_EVER),
        (f"G[{first}:{last}] goal & G[0:{last}] safe", first, last + 1),
        (f"F[0:{first}] goal", first, first + 1),
    ][rng.integers(5)]
    faces = 4 * q if end == FOR_EVER else (4 * q + 2 * m) * end  # that share one promise's risk
    reach = radius - ndtri((1 - confidence) / faces) * std

    def kept(steps, columns):
        low, high = (mean - reach)[steps, columns].min(0), (mean + reach)[steps, columns].max(0)
        return Box(low - spare * (high - low) / 2, high + spare * (high - low) / 2)

    regions = {"goal": kept(slice(begin, end), slice(q)), "safe": kept(slice(end), slice(q))}
    initial = Box(start - spread, start + spread)
    if kind == "gaussian" and spread:
        initial = Gaussian(start, spread**2 * np.eye(n))
    return {
        "plant": plant,
        "formula": formula,
        "regions": regions,
        "inputs": kept(slice(end), slice(q, None)),
        "initial": initial,
        "confidence": confidence,
    } | ({"process_noise": 1, "sensor_noise": 1} if kind == "bounded" else {})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--spare", type=float, default=0.2)
    options = parser.parse_args()
    solved, refused = [], []
    for seed in options.seeds or range(options.count):
        arguments, start = request(seed, options.spare), time.process_time()
        try:
            result = design(**arguments, progress=False)
        except Unrealizable as refusal:
            refused.append(time.process_time() - start)
            print(f"{seed}, after {refused[-1]:.1f} s: {refusal}", flush=True)
            if refusal.impossible:
                raise SystemExit("but the rival meets it") from None
        else:
            solved.append(time.process_time() - start)
            if not result.verify().proved:
                raise SystemExit(f"{seed}: {result.verify()}")
    for name, times in ("Solved", solved), ("Refused", refused):
        if times:
            print(
                f"{name} {len(times)} of {len(solved) + len(refused)}, in a median of "
                f"{statistics.median(times):.2f} s of CPU time, and at most {max(times):.2f} s"
            )


if __name__ == "__main__":
    main()
