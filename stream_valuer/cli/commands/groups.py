"""Commands that change what a Kafka group counts."""

from typing import Annotated

import typer

from stream_valuer.cli.options import Dir
from stream_valuer.errors import InputError
from stream_valuer.settings import KafkaSettings, SourceSettings, TrafficSettings

Yes = Annotated[bool, typer.Option("--yes", help="Do it, and not only say what.")]


def accept_gap(dir: Dir, kafka_settings: KafkaSettings) -> None:
    """Carry on after Kafka has lost unread queries, or a topic was recreated."""
    from stream_valuer.engine import Engine
    from stream_valuer.kafka.input.gaps import accept_gaps

    settings = _with_broker(kafka_settings)
    with Engine(dir) as engine:
        print("\n".join(accept_gaps(engine, settings)) or "There is no gap to accept.")


def change_sources(
    dir: Dir,
    kafka_settings: KafkaSettings,
    sources: SourceSettings,
    traffic: TrafficSettings,
    yes: Yes = False,
) -> None:
    """Change how a group reads its sources, or drop one. Give all that its workers are to have."""
    from stream_valuer.engine import Engine
    from stream_valuer.kafka.input import readings
    from stream_valuer.service.decoders import Decoders

    settings = _with_broker(kafka_settings)
    with Engine(dir) as engine:
        topics = Decoders(sources, traffic).sources(engine.pipeline)
        wanted = {each.name: each.reading for each in topics}
        print("\n".join(readings.change_sources(engine, settings, wanted, confirmed=yes)))


def move_store(dir: Dir, kafka_settings: KafkaSettings) -> None:
    """Move a store, with all that it has counted, to another cluster, topic or group."""
    from stream_valuer.kafka.admin import moving

    print("\n".join(moving.move_store(dir, _with_broker(kafka_settings))))


def remove_partition(
    partition: Annotated[str, typer.Argument(help="Its name, as `status` shows it.")],
    dir: Dir,
    kafka_settings: KafkaSettings,
    yes: Yes = False,
) -> None:
    """Take a partition that does not belong, and its queries, out of a group's totals."""
    from stream_valuer.engine import Engine
    from stream_valuer.kafka.admin import moving

    with Engine(dir) as engine:
        settings = _with_broker(kafka_settings)
        print(moving.remove_partition(engine, settings, partition, confirmed=yes))


def _with_broker(settings: KafkaSettings) -> KafkaSettings:
    if not settings.kafka:
        raise InputError("Pass the worker's --kafka, --topic and --group.")
    return settings
