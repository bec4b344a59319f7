from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from meginv.cli.main import main

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """One for all of a run's workers, and never the user's."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MEGINV_CACHE", str((folder.parent if "popen-gw" in folder.name else folder) / "cache"))
        yield


@pytest.fixture(scope="session")
def shared():
    """Real recordings and independent simulators, kept beside the checkout where they are available."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("no reference data beside the checkout")
    return folder


@pytest.fixture(scope="session")
def meginv():
    """Run a command as a user would. An uncaught exception, which would be a traceback, fails the test."""
    return lambda *arguments: CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)
