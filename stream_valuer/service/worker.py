"""A worker from start to stop."""

import ctypes
import gc
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from stream_valuer.compute import give_way
from stream_valuer.engine import Engine
from stream_valuer.errors import InputError
from stream_valuer.kafka.link import KafkaLink
from stream_valuer.service.backends import Embedded, Linked
from stream_valuer.service.decoders import Decoders
from stream_valuer.service.jobs import bind, http_job, periodic_jobs, url_of
from stream_valuer.service.supervisor import Supervisor
from stream_valuer.settings import (
    JournalSettings,
    KafkaSettings,
    ServeSettings,
    SourceSettings,
    TrafficSettings,
)
from stream_valuer.store.entries import Lag
from stream_valuer.store.manifest import RESTORE_ADVICE
from stream_valuer.web.access import check_access_settings
from stream_valuer.web.app import make_app
from stream_valuer.web.metrics import Metrics

logger = logging.getLogger(__name__)

_STOP_SECONDS = 15
_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_C_SIGNAL_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_int)


def run_worker(
    directory: Path,
    settings: ServeSettings,
    kafka: KafkaSettings,
    journal: JournalSettings,
    sources: SourceSettings,
    traffic: TrafficSettings,
) -> None:
    """Serve until SIGTERM or SIGINT, or raise the error that stopped a job. Main thread only."""
    check_access_settings(settings)
    for number in _SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))
    if sources.source and not kafka.kafka:
        raise InputError("--source names a Kafka topic, so it needs --kafka HOST:PORT.")
    metrics, decoders = Metrics(), Decoders(sources, traffic)
    with ExitStack() as stack:
        stack.enter_context(explaining_bus_errors(directory))
        listener = stack.enter_context(bind(settings.host, settings.port))
        engine = stack.enter_context(
            Engine(
                directory,
                journal,
                observer=metrics,
                decoder=decoders.queries,
                served_decoder=decoders.served,
            )
        )
        stack.enter_context(engine.pipeline.streaming())
        # Warm up, or the first reader would wait for a kernel and for pyarrow to import pandas.
        engine.report().table(np.arange(0))
        backend, jobs = Embedded(engine), {}
        if kafka.kafka:
            topics = decoders.sources(engine.pipeline)
            link = KafkaLink(engine, kafka, topics, has_registry=bool(sources.schema_registry))
            stack.callback(link.close)
            link.start()
            backend, jobs = Linked(engine, link), link.jobs()
        else:
            engine.replication.report_lag(Lag())
        jobs |= periodic_jobs(backend, settings)
        app = make_app(backend, metrics, settings, traffic)
        _tune_interpreter()

        supervisor, signalled = Supervisor(engine.stopping), list[int]()
        for number in _SIGNALS:
            # Setting an event could deadlock inside a handler; appending cannot.
            signal.signal(number, lambda received, _: signalled.append(received))
        url = url_of(listener)
        supervisor.start("http", http_job(app, listener, settings.keep_alive))
        give_way()  # jobs started below inherit this lower priority, so readers come first
        for name, job in jobs.items():
            supervisor.start(name, job)
        logger.info("Listening on %s with %d documents.", url, engine.corpus.n_documents)
        while not signalled and not engine.stopping.wait(0.1):
            pass
        logger.info("Stopping.")
        stuck = supervisor.join(_STOP_SECONDS)
        if stuck:
            _leave_without(stuck, supervisor)
    if supervisor.failure:
        raise supervisor.failure


@contextmanager
def explaining_bus_errors(directory: Path) -> Iterator[None]:
    """Explain and exit on SIGBUS, which means that a memory-mapped file could not be read.

    The handler is installed through C. A Python handler would run only after the faulting
    instruction completes, which it never does.
    """
    message = (
        f"Error: a file of the store in {directory} was cut short, or its disk failed, while it "
        f"was being read. `stream-valuer verify` names the file. {RESTORE_ADVICE}\n"
    ).encode(errors="replace")

    def leave(_: int) -> None:
        os.write(2, message)
        os._exit(1)

    handler = _C_SIGNAL_HANDLER(leave)
    ctypes.CDLL(None).signal(signal.SIGBUS, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGBUS, signal.SIG_DFL)


def _tune_interpreter() -> None:
    """Keep the API's latency low beside ingestion."""
    gc.freeze()  # otherwise each full collection would walk every id of the corpus
    sys.setswitchinterval(0.001)


def _leave_without(jobs: list[str], supervisor: Supervisor) -> None:
    """Exit although some jobs are stuck in native code. The store is safe against being killed."""
    logger.warning(
        "Leaving without waiting for: %s. Nothing acknowledged is lost.", ", ".join(jobs)
    )
    if supervisor.failure:
        logger.error("%s", supervisor.failure)
    logging.shutdown()
    os._exit(1 if supervisor.failure else 0)
