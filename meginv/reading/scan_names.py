"""How a user names a scan."""


def is_named(scan: str, wanted: str) -> bool:
    """By any of its parts: "task-rest" names ses-a_task-rest, and "3" or "Restin" names HCP's 3-Restin."""
    number, _, task = scan.partition("-")
    return set(wanted.split("_")) <= {*scan.split("_"), *((number, task) if number.isdecimal() else ())}
