"""Simulated scans for the benchmarks, and how close a fit comes to the network behind one."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from meginv.analysis.simulation.from_fit import simulate_scan
from meginv.model.ei_network import split_populations
from meginv.storage.scan import Scan

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from networks import REGIMES as REGIMES
from networks import helmet_lead_field, random_network

WEIGHTS = ("Wp", "Wr")


def known_scan(
    regime: str = "saturating",
    sensors: str = "random",
    *,
    n_regions: int = 100,
    seconds: float = 300,
    network: int = 0,
    run: int = 0,
) -> tuple[Scan, dict[str, np.ndarray]]:
    """`sensors` is "random", with three rows for every four regions, or "helmet", an MEG lead field."""
    truth = random_network(n_regions, regime, network)
    H = helmet_lead_field() if sensors == "helmet" else None
    return simulate_scan(
        truth, seconds=seconds, seed=100 * network + run, H=H, scan=str(run)
    ), split_populations(truth.params)


def between_regions(matrix: np.ndarray) -> np.ndarray:
    return matrix[~np.eye(len(matrix), dtype=bool)]


def correlation(fitted: np.ndarray, true: np.ndarray) -> float:
    return float(np.corrcoef(between_regions(fitted), between_regions(true))[0, 1])


def visible_part(matrix: np.ndarray, H: np.ndarray) -> np.ndarray:
    """P W P, for the projector P on the rows of H, and W centred between regions with a zero diagonal."""
    projector = np.linalg.pinv(H) @ H
    centred = (matrix - between_regions(matrix).mean()) * (1 - np.eye(len(matrix)))
    return projector @ centred @ projector


def run_command(*arguments: object) -> tuple[float, float]:
    """The wall seconds and peak gigabytes of one meginv command in a process of its own."""
    began = time.perf_counter()
    command = [str(Path(sys.executable).with_name("meginv")), *map(str, arguments)]
    # A forked child would start with this process's memory counted as its own.
    relay = "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:], stdout=2); "
    relay += "_, status, usage = os.wait4(child.pid, 0); print(usage.ru_maxrss); sys.exit(bool(status))"
    done = subprocess.run([sys.executable, "-c", relay, *command], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    unit = 1 if os.uname().sysname == "Darwin" else 1024
    return time.perf_counter() - began, int(done.stdout) * unit / 1e9
