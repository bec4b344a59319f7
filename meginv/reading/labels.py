"""What a channel's label and unit say about it."""

import re
from functools import cache

_AUXILIARY = re.compile(
    r"E[CKOM]G|RESP|TRIG|STATUS|MARK|EVENT|ANNOT|S[AP]O2|CO2|PULSE|PLET|TEMP|PHOTIC|FLOW|SNOR|THOR|CHEST|ABD"
    r"|CHIN|LEG|BODY|POSITION|GYRO|GSR|EDA|CLK|COUNTER|BATTERY"
    r"|^(STI|ACC|AUX|BIP|DC|EXG|ERG|HLC|MISC|POL |CQ_|U[AP]|X\d)"
    r"|^([LR]OC|HR|PR|OSAT|IBI|BURSTS|SUPPR)$"
)

LAPLACIAN = (
    "it holds current source density (CSD, a surface Laplacian). That mixes the channels in a way that the "
    "file does not record, so no lead field can match it. Give the EEG from before that step."
)


@cache
def split_label(label: str) -> tuple[str, str]:
    """Give the electrode and its reference: "EEG Fc5.-Ref" gives ("FC5", "REF")."""
    bare = re.sub(r"^EEG[\s_:-]*", "", label.strip().upper())
    electrode, _, reference = bare.partition("-")
    return electrode.strip(" ._\0"), reference.strip(" ._\0")


@cache
def bare_name(name: str) -> str:
    """Drop the case, padding and CTF suffix, which programs treat differently: MEG 0113, MLC11-2805."""
    return re.sub(r"^([A-Z]{1,3}\d{1,2})-\d+$", r"\1", name.replace(" ", "").upper())


def is_auxiliary(label: str) -> bool:
    """Tell whether it names a signal from the body or the apparatus, rather than from the brain."""
    return bool(_AUXILIARY.search(split_label(label)[0]))


def is_per_area(unit: str) -> bool:
    """Tell whether it is a unit of current source density."""
    return bool(re.search(r"(?i)v */ *[cm]?m(\^?2|Â?²|\*\*2)", unit))
