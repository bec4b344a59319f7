"""`meginv contrast` as a function."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from meginv.analysis.comparison.labels import UNRELATED, require_kept, unknown_relatives
from meginv.analysis.comparison.selection import (
    Fits,
    fit_cautions,
    keep_comparable,
    read_members,
    shared_notices,
)
from meginv.analysis.contrast import wording
from meginv.analysis.contrast.conditions import ConditionPair
from meginv.analysis.contrast.results import COLUMNS, Hypothesis, run_tests
from meginv.analysis.contrast.study import confounds, make_study, require_one_prior
from meginv.analysis.contrast.variables import read_variables
from meginv.analysis.results.values import tested_values
from meginv.errors import InputError
from meginv.meshes.areas import Names
from meginv.pages.contrast import write_contrast_page
from meginv.storage.atomic import check_writable
from meginv.storage.checks import checked_count
from meginv.storage.origins import setting_aside
from meginv.storage.tables import TableSource, csv_text, write_csv

_MOST_PERMUTATIONS = 1_000_000


def contrast_fits(
    fits: Fits,
    output: str | Path,
    *,
    labels: "TableSource | None" = None,
    by: str | None = None,
    paired: bool = False,
    covariates: Sequence[str] = (),
    permutations: int = 5000,
    seed: int = 0,
    categorical: Sequence[str] = (),
    families: str | None = None,
    conditions: Sequence[str] | None = None,
    continuous: Sequence[str] = (),
    measures: Names = (),
    regions: Names = (),
) -> dict[str, Any]:
    """Test whether fits differ with a table's column or between conditions; write tests.csv and report.html.

    Parameters
    ----------
    fits : list of Fit or path
        A path may be a folder of fit files.
    output : path
        The folder for the results.
    labels : path or DataFrame
        A table whose rows name a fit by `file`, or by `subject`, `scan` or both.
    by : str
        The column to test: two groups, two conditions, or a number.
    paired : bool
        Whether to compare each person with themselves.
    covariates : list of str
        Columns to adjust for.
    permutations : int
        Random rearrangements of the people. If there are no more than this in all, each is used once.
    seed : int
    categorical : list of str
        Covariates whose numbers stand for categories, such as sites.
    families : str, optional
        The table's column that gives each person's family. One headed `Family_ID` needs no naming.
        "none" says that nobody is related.
    conditions : (str, str), optional
        Two conditions within the fits, whose change is tested; it needs neither `labels` nor `by`. With them,
        the test is whether that change differs with the column.
    continuous : list of str
        Columns whose few whole numbers are a quantity, and no codes for categories.
    measures : str or list of str
        The only measures to test, such as "beta_power".
    regions : str or list of str
        The only places to test: areas such as "LH_SomMot", differences such as "LH_SomMot-RH_SomMot", or
        routes such as "LH_SomMot:PFC". Each gets one test, of its mean.

    Returns
    -------
    contrast : dict
        `tests` holds the rows of tests.csv as dicts, and `findings` the page's sentences. `warnings` and
        `failures` are lists of messages; a fit that cannot be used is a failure, and the rest are tested.

    Examples
    --------
    >>> result = meginv.contrast_fits(fits, "contrast", labels="people.csv", by="group")
    >>> sorted({row["level"] for row in result["tests"]})
    ['network', 'region']
    """
    output, hypothesis = Path(output), Hypothesis.of(measures, regions)
    pair = None if conditions is None else ConditionPair(conditions, hypothesis)
    covariates, categorical, continuous = map(_listed, (covariates, categorical, continuous))
    names = [*_listed(by or []), *covariates]
    if not (by or pair) or (labels is None and (names or families not in (None, UNRELATED))):
        raise InputError(
            "Give a table with --labels and its column with --by, or two conditions with --conditions."
        )
    if len({name.casefold() for name in names}) < len(names):
        raise InputError(f"A column is named twice among {', '.join(names)}. Give each once.")
    permutations, seed = checked_count("`permutations`", permutations, 1), checked_count("The seed", seed, 0)
    if permutations > _MOST_PERMUTATIONS:
        raise InputError(
            f"The limit is {_MOST_PERMUTATIONS:,} permutations. The default is enough for a p of 0.001."
        )
    require_kept(labels, files := [output / "tests.csv", output / "report.html"])
    selection = read_members(fits, pair.values if pair else lambda fit: hypothesis.needed(tested_values(fit)))
    try:
        variables = []
        if labels is not None:
            variables = read_variables(labels, by, covariates, selection, categorical, families, continuous)
        keep_comparable(selection, "it would count twice")
        if pair and not by:
            study, left_out = pair.study(selection.members, variables)
        else:
            study, left_out = (pair.study_of_changes if pair else make_study)(
                selection.members, variables, paired
            )
        require_one_prior(study.members)
        for message in unknown_relatives(study.members, families):
            raise InputError(message)
    except InputError as error:  # what was left out may be the cause
        raise InputError("\n".join([str(error), *selection.failures, *selection.warnings])) from error
    check_writable(output)
    results = run_tests(study, hypothesis, pair is None, permutations, seed)
    warnings = wording.weaknesses(results) + confounds(study) + selection.warnings + left_out
    warnings += fit_cautions(study.fits) + shared_notices(study.fits)
    design = study.x.tolist(), study.taken, study.direction, paired, repr(hypothesis)
    with setting_aside(
        files, [[one.identity for one in study.members], *design, permutations, seed], warnings
    ):
        write_csv(files[0], [csv_text([COLUMNS, *(row.values() for row in results.rows)])])
        write_contrast_page(files[1], results, selection.without_folder(selection.failures + warnings))
    return {
        "tests": results.rows,
        "findings": wording.findings(results),
        "warnings": warnings,
        "failures": selection.failures,
        "n_people": 1 if study.of_blocks else study.n_people,
        "n_fits": len(study.fits),
    }


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
