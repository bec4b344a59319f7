"""Who is related to whom. Relatives are alike, so they are no independent people."""

import re

import numpy as np

from meginv.analysis.comparison.members import Member
from meginv.errors import InputError
from meginv.storage.tables import Table

_HEADING = re.compile(r"(rel)?(family|pedigree|sibship|twinpair)(id|code|no|nr|number)?|famid|fid")
_HINT = re.compile(
    r"famil(?!.*hist)|twin|sibl|zygos|(mother|father|parent)id|pedigree|household|kinship|^pair"
)
UNRELATED = "none"  # in place of a column
_IF_UNRELATED = f"If nobody is related, add --families {UNRELATED}."
_FEWEST_FAMILIES = 4  # a column `family` with fewer values is more likely a family history


def family_column(table: Table, named: str | None, used: set[int | None]) -> int | None:
    """Give the one that the user named, or that is headed as HCP's is. A doubtful one is refused."""
    if named == UNRELATED:
        return None
    if named is not None:
        return table.find(named)
    letters = {k: re.sub(r"[^a-z]", "", heading.lower()) for k, heading in enumerate(table.header)}
    for k, heading in letters.items():
        if _HEADING.fullmatch(heading) and len({row[k] for row in table.rows} - {""}) >= _FEWEST_FAMILIES:
            return k
    for k in (k for k, heading in letters.items() if _HINT.search(heading) and k not in used):
        raise InputError(
            f"{table.path}: the column `{table.header[k]}` suggests that some people are related, and "
            "relatives who are taken for strangers give false findings. Name the column that gives each "
            f"person's family with --families. {_IF_UNRELATED}"
        )
    return None


def family_numbers(members: list[Member]) -> np.ndarray:
    """For each fit, from 0. A person with no family is alone in one."""
    families: dict[str, str] = {}
    for member in (member for member in members if member.family):
        if (other := families.setdefault(member.subject, member.family)) != member.family:
            raise InputError(
                f"Subject {member.subject} is in two families, {other} and {member.family}. Correct the "
                "table."
            )
    keys = [f"of {families[m.subject]}" if m.subject in families else f"alone {m.subject}" for m in members]
    return np.unique(keys, return_inverse=True)[1]


def unknown_relatives(members: list[Member], named: str | None) -> list[str]:
    of_hcp = {member.subject for member in members if member.of_hcp}
    if named == UNRELATED or len(of_hcp) < 2 or any(member.family for member in members):
        return []
    return [
        "Most of HCP's subjects are twins or siblings, but here all count as unrelated, which gives false "
        "findings. Add the column `Family_ID` of HCP's restricted data to the table given as --labels. "
        + _IF_UNRELATED
    ]
