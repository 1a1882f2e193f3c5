"""`reduce` on the seven benchmark plants, beside another checkout of the package.

python benchmarks/versions.py FOLDER
"""

import json
import subprocess
import sys
from pathlib import Path

PLANTS = ["synthetic", "building", "cd_player", "wind_farm", "rail", "thermal", "anemometer"]
RUN = """
import json, sys, time
import pmor_control as pmor
from benchmarks import plants

plant, p_range = getattr(plants, sys.argv[1])(plants.data_folder())
pmor.reduce(lambda p: pmor.examples.synthetic(p, states=20), (0.5, 1))
start = time.perf_counter()
family = pmor.reduce(plant, p_range)
print(json.dumps([time.perf_counter() - start, family.order, family.error_estimate]))
"""


def run(folder: Path, plant: str) -> list[float]:
    return json.loads(subprocess.check_output([sys.executable, "-c", RUN, plant], cwd=folder))


if __name__ == "__main__":
    folders = Path(sys.argv[1]), Path(__file__).parent.parent
    for plant in sys.argv[2:] or PLANTS:
        # They take turns, so that they share any disturbance.
        rounds = [[run(folder, plant) for folder in folders] for _ in range(3)]
        other, own = (min(results) for results in zip(*rounds, strict=True))
        print(
            f"{plant:11} order {own[1]} ({other[1]}), error {own[2]:.1e} ({other[2]:.1e}), "
            f"{own[0]:.2f} s, {own[0] / other[0]:.2f} times as long",
            flush=True,
        )
