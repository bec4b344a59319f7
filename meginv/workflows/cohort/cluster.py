"""Tasks on a running Dask cluster, whose workers see the same files as this command."""

import logging
import pickle
import queue
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Any

import meginv
from meginv.errors import InputError, MeginvError
from meginv.storage.atomic import discard, write_whole
from meginv.storage.locks import WORK_FOLDER
from meginv.workflows.cohort.execute import execute, one_blas_thread
from meginv.workflows.cohort.task import Check, Emit, Event, Outcome, Stopped, Task

_CONNECT_SECONDS, _POLL_SECONDS = 10.0, 0.2
_SAME_SET_UP = (
    "The scheduler and workers need the same meginv as this command, and its files at the same paths."
)


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask, which is not installed. Install meginv with its `dask` extra, "
            'or run: pip install "dask[distributed]"'
        ) from error


def run_on_cluster(
    batches: Sequence[list[Task]], address: str, overwrite: bool, emit: Emit, check: Check
) -> None:
    """Dask itself moves a batch whose worker dies to another, which resumes it."""
    require_dask()
    import dask.config
    from dask.utils import parse_timedelta

    patience = float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))
    # Dask cannot interrupt a running task, so workers go on only while they see this file.
    permit = batches[0][0].path.parent / WORK_FOLDER / f"meginv-{uuid.uuid4().hex}.running"
    inbox: queue.SimpleQueue[Event] = queue.SimpleQueue()
    with _connected(address, min(patience, _CONNECT_SECONDS)) as client:
        try:
            write_whole(permit, "")
            client.subscribe_topic(permit.stem, lambda stamped: inbox.put(pickle.loads(stamped[1])))
            running = {}
            for number, batch in enumerate(batches):
                present = [path for task in batch for path in task.inputs if path.exists()]
                request, key = pickle.dumps((batch, present, overwrite, permit)), f"{permit.stem}-{number}"
                running[client.submit(_run_on_worker, meginv.__version__, request, key=key)] = batch
            while running:
                check()
                _require_workers(client, address, patience, emit)
                time.sleep(_POLL_SECONDS)
                while not inbox.empty():
                    emit(inbox.get())
                for future in [future for future in running if future.done()]:
                    if future.cancelled():
                        raise ConnectionError("it cancelled the work")
                    for outcome in _outcomes(future, running.pop(future), patience):
                        emit(outcome)
        finally:
            discard(permit)


@contextmanager
def _connected(address: str, timeout: float) -> Iterator[Any]:
    from distributed import Client

    logger = logging.getLogger("distributed")
    with ExitStack() as ending:
        ending.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)  # it logs tracebacks for what is reported here in a sentence
        try:
            client = Client(address, timeout=timeout, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Check that `dask scheduler` is "
                "running, and give the address that it prints, such as tcp://HOST:8786."
            ) from error
        try:
            yield client
        except MeginvError:
            raise
        except Exception as error:
            raise MeginvError(
                f"Lost the Dask scheduler at {address} ({type(error).__name__}: {error}). Once it is back, "
                "run this command again to go on."
            ) from error
        finally:
            with suppress(Exception):
                client.close(timeout=2)


def _require_workers(client: Any, address: str, patience: float, emit: Emit) -> None:
    """Wait up to `patience` seconds for the scheduler to have a worker."""
    began = time.monotonic()
    for attempt in count():
        if client.status != "running":
            raise ConnectionError("it closed the connection")
        if client.nthreads(callback_timeout=patience):
            return
        if not attempt:
            emit(f"The scheduler has no workers; waiting up to {patience:.0f} s for one.")
        if time.monotonic() - began > patience:
            raise InputError(
                f"The Dask scheduler at {address} has no workers. Start some with "
                f"`dask worker {address}`, or wait for those in the queue, and run this command again."
            )
        time.sleep(_POLL_SECONDS)


def _outcomes(future: Any, batch: list[Task], timeout: float) -> list[Outcome]:
    from distributed import KilledWorker

    try:
        return pickle.loads(future.result(timeout=timeout))
    except KilledWorker:
        reason = "every worker that took it died. The usual cause is too low a --memory-limit on workers."
    except MeginvError as error:
        reason = str(error)
    except Exception as error:
        reason = f"the cluster could not run it ({type(error).__name__}: {error}). {_SAME_SET_UP}"
    return [task.failure(reason) for task in batch]


def _run_on_worker(version: str, request: bytes) -> bytes:
    """The request stays pickled until the versions are known to agree."""
    from distributed import get_worker

    if version != meginv.__version__:
        raise InputError(f"the worker has meginv {meginv.__version__}, not {version}. {_SAME_SET_UP}")
    batch, inputs, overwrite, permit = pickle.loads(request)
    for path in (path for path in (permit, *inputs) if not path.exists()):
        unseen = f"the folder {permit.parents[1]}" if path == permit else path
        raise InputError(f"the worker does not see {unseen}. {_SAME_SET_UP}")
    worker, outcomes = get_worker(), []

    def emit(event: Event) -> None:
        if isinstance(event, Outcome):
            outcomes.append(event)  # messages may be dropped, but the returned value is not
        worker.log_event(permit.stem, pickle.dumps(event))

    def check() -> None:
        if not permit.exists():
            raise Stopped

    one_blas_thread()  # never undone, since other threads of this worker may be fitting
    try:
        execute(batch, 1, overwrite, emit, check)
    except Stopped:  # as a KeyboardInterrupt it would shut the worker down
        raise MeginvError(f"{permit} was deleted, which stops the workers. Run the command again.") from None
    return pickle.dumps(outcomes)
