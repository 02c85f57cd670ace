from tests.kafka.conftest import bootstrap, local_kafka

__all__ = ["bootstrap", "local_kafka"]
