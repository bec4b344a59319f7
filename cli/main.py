"""The `meginv` command. Commands import the library inside their bodies, so that --help is quick."""

import atexit
import gc
import warnings
from typing import Any

import click

from meginv import __version__
from meginv.cli.compare import compare
from meginv.cli.contrast import contrast
from meginv.cli.demo import demo
from meginv.cli.dynamics import dynamics
from meginv.cli.export import export
from meginv.cli.fit import fit
from meginv.cli.perturb import perturb
from meginv.cli.preprocess import preprocess
from meginv.cli.report import report
from meginv.cli.simulate import simulate
from meginv.cli.states import states
from meginv.errors import MeginvError, MeginvWarning

_OBJECTS_PER_COLLECTION = 50_000


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings(action="ignore", category=MeginvWarning):
                return super().invoke(ctx)
        except MemoryError as error:
            raise click.ClickException(
                "Out of memory. Use fewer files or a shorter span, or a machine with more."
            ) from error
        except MeginvError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Turn MEG or EEG recordings into excitatory/inhibitory network models, and compare them."""
    # Searching the libraries' objects for garbage, as they load and at exit, would take 0.3 s.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


main.add_command(compare)
main.add_command(contrast)
main.add_command(demo)
main.add_command(dynamics)
main.add_command(export)
main.add_command(fit)
main.add_command(perturb)
main.add_command(preprocess)
main.add_command(report)
main.add_command(simulate)
main.add_command(states)
