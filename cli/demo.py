"""meginv demo."""

from pathlib import Path

import click

from meginv.cli.common import output_option
from meginv.cli.compare import compare
from meginv.cli.fit import fit
from meginv.cli.preprocess import preprocess

_N_SUBJECTS, _N_RUNS, _SECONDS = 3, 2, 40


@click.command()
@output_option
@click.pass_context
def demo(context: click.Context, output: Path) -> None:
    """Simulate a small cohort, then preprocess, fit and compare it. Takes about two minutes."""
    from meginv.analysis.simulation.recording import simulate_recording
    from meginv.model.known_networks import random_network
    from meginv.storage.atomic import check_writable

    recordings, scans, fits = (output / name for name in ("recordings", "scans", "fits"))
    check_writable(output)
    click.echo(f"Simulating {_N_SUBJECTS} people, each with {_N_RUNS} MEG recordings of {_SECONDS} s")
    for subject in range(1, _N_SUBJECTS + 1):
        network = random_network(100, "resonant", seed=subject)
        for run in range(1, _N_RUNS + 1):
            path = recordings / f"sub-sim{subject}_run-{run}_meg.fif"
            if not path.exists():  # so that a second run resumes
                simulate_recording(*network, path, seconds=_SECONDS, seed=10 * subject + run)

    click.secho(f"\nmeginv preprocess {recordings} --anatomy template -o {scans}", bold=True)
    context.invoke(preprocess, inputs=(recordings,), output=scans, anatomy="template")
    click.secho(f"\nmeginv fit {scans} -o {fits}", bold=True)
    context.invoke(fit, inputs=(scans,), output=fits)
    click.secho(f"\nmeginv compare-scans {fits} -o {output}", bold=True)
    context.invoke(compare, inputs=(fits,), output=output)
