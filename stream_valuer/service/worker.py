"""A worker from start to stop."""

import gc
import logging
import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from stream_valuer.compute import give_way
from stream_valuer.engine.engine import Engine
from stream_valuer.errors import InputError
from stream_valuer.kafka.link import KafkaLink
from stream_valuer.service.backends import Embedded, Linked
from stream_valuer.service.bus_errors import explaining_bus_errors
from stream_valuer.service.decoders import Decoders
from stream_valuer.service.http import bind, http_job, url_of
from stream_valuer.service.jobs import periodic_jobs
from stream_valuer.service.supervisor import Supervisor
from stream_valuer.settings import (
    JournalSettings,
    KafkaSettings,
    ServeSettings,
    SourceSettings,
    TrafficSettings,
)
from stream_valuer.store.entries import Lag
from stream_valuer.web.access import check_access_settings
from stream_valuer.web.app import make_app
from stream_valuer.web.metrics import Metrics

logger = logging.getLogger(__name__)

_STOP_SECONDS = 15
_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def run_worker(
    directory: Path,
    settings: ServeSettings,
    kafka: KafkaSettings,
    journal: JournalSettings,
    sources: SourceSettings,
    traffic: TrafficSettings,
) -> None:
    """Serve until SIGTERM or SIGINT. Raises what stopped it otherwise. Needs the main thread."""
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
        engine.warm_up()
        # Or the first reader would wait for a kernel, and for pyarrow to import pandas.
        engine.report().table(np.arange(0))
        backend, jobs = Embedded(engine), {}
        if kafka.kafka:
            topics = decoders.sources(is_served=engine.manifest.served is not None)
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
        give_way()  # the jobs started from here on inherit this, so readers come first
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


def _tune_interpreter() -> None:
    """Keep the API's latency low beside ingestion."""
    gc.freeze()  # or a collection would walk every id of the corpus
    sys.setswitchinterval(0.001)


def _leave_without(jobs: list[str], supervisor: Supervisor) -> None:
    """Native code cannot be interrupted. Leaving is safe: the store survives being killed."""
    logger.warning(
        "Leaving without waiting for: %s. Nothing acknowledged is lost.", ", ".join(jobs)
    )
    if supervisor.failure:
        logger.error("%s", supervisor.failure)
    logging.shutdown()
    os._exit(1 if supervisor.failure else 0)
