"""meginv export."""

from pathlib import Path

import click

from meginv.cli.common import inputs_argument, output_option, warn
from meginv.cli.each_fit import condition_option, for_each_fit, overwrite_option


@click.command()
@inputs_argument
@output_option
@condition_option
@overwrite_option
def export(inputs: tuple[Path, ...], output: Path, condition: str | None, overwrite: bool) -> None:
    """Write weights as CSV, and region values as CSV and CIFTI.

    INPUTS are fit files or folders of them. The CIFTI files open in Connectome Workbench on fs_LR 32k.
    """
    from meginv.analysis.results.export import export_fit
    from meginv.storage.fit import Fit

    def write(fit: Fit, path: Path) -> None:
        name = path.name.removesuffix("_Wp.csv")
        paths = export_fit(fit, output, name)
        click.echo("\n".join(map(str, paths)))
        if not any(file.suffix == ".nii" for file in paths):
            warn(f"{name}: no CIFTI file was written, since its regions are not those of Schaefer-100.")

    for_each_fit(inputs, lambda fit, name: output / f"{name}_Wp.csv", write, overwrite, condition)
