"""Time margins, and validate() on the model and on 100 other plants, in CPU seconds.

python benchmarks/other_plants.py
"""

import time

import numpy as np

import published
from controllers import design


def cpu_time(work, *arguments, **options):
    start = time.process_time()
    work(*arguments, **options)
    return f"{time.process_time() - start:.2g} s"


def main():
    print("| Problem | `margins` | `validate()` | on 100 plants |\n|---|---|---|---|")
    for name in "cart_pole", "quadcopter":
        problem = published.PROBLEMS[name]()
        result, model = design(**problem, progress=False), problem["plant"]
        plants = [model.replace(B=factor * model.B) for factor in np.linspace(0.9, 1.1, 100)]
        result.validate(10, progress=False)
        times = [cpu_time(result.validate, plant=plant, progress=False) for plant in (None, plants)]
        print(f"| {name} | {cpu_time(getattr, result, 'margins')} | {' | '.join(times)} |")


if __name__ == "__main__":
    main()
