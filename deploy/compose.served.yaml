# On top of compose.yaml: served rankings and late, simulated clicks, from two topics as they are.
#
#   docker compose -f deploy/compose.yaml -f deploy/compose.served.yaml up --build --detach

name: stream-valuer-served

services:
  store:
    command:
      - test -f /data/store/store.json || stream-valuer demo --served --dir /data/store

  # A worker never creates a source, so a first message does. A repeat of it changes nothing.
  topics:
    build: ..
    entrypoint: [sh, -euc]
    healthcheck:
      disable: true
    depends_on:
      kafka: { condition: service_started }
    environment:
      STREAM_VALUER_KAFKA: kafka:9092
      STREAM_VALUER_KAFKA_WAIT: "120"
    command:
      - |
        echo '{"id": "first", "ranking": ["A00"]}' | stream-valuer send - --served --topic searches
        echo '{"query_id": "first", "document_id": "A00"}' | stream-valuer send - --served --topic clicks

  worker:
    depends_on:
      topics: { condition: service_completed_successfully }
    environment:
      STREAM_VALUER_SOURCE: searches clicks

  # Each round gives the same searches new ids, and their clicks follow five seconds later.
  traffic:
    command:
      - |
        send() { sed "s/\"search-/\"$$round-/" "/data/store/$$1" | stream-valuer send - --served --topic "$$2"; }
        while true; do
          round=$$(date +%s)
          send live-searches.jsonl searches
          sleep 5
          send live-simulated-clicks.jsonl clicks
        done
