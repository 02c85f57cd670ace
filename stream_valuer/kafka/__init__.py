"""Kafka: the consumer, the snapshot topic, the log of corpus changes and dead letters."""
