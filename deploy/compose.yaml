# Kafka, a worker, Prometheus, Grafana and demo traffic. See docs/deployment.md.
#
#   docker compose -f deploy/compose.yaml up --build --detach

name: stream-valuer

x-command: &command
  build: ..
  entrypoint: [sh, -euc]
  init: true
  healthcheck:
    disable: true

x-kafka: &kafka
  STREAM_VALUER_KAFKA: kafka:9092
  STREAM_VALUER_KAFKA_WAIT: "120"

services:
  # Tokens written in this file would be known to every web page, so the first start draws them.
  secrets:
    <<: *command
    command:
      - |
        cd /data
        test ! -s tokens.toml || exit 0
        draw() { python -c 'import secrets; print(secrets.token_hex(16))'; }
        umask 022  # Prometheus and Grafana run as other users
        draw > read-token
        draw > grafana-password
        umask 077
        printf 'token = "%s"\nread_token = "%s"\n' "$$(draw)" "$$(cat read-token)" > tokens.toml
    volumes:
      - secrets:/data

  store:
    <<: *command
    command:
      - test -f /data/store/store.json || stream-valuer demo --dir /data/store
    volumes:
      - data:/data

  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    volumes:
      - kafka:/var/lib/kafka/data

  worker:
    build: ..
    restart: unless-stopped
    stop_grace_period: 1m
    depends_on:
      secrets: { condition: service_completed_successfully }
      store: { condition: service_completed_successfully }
      kafka: { condition: service_started }
    environment:
      <<: *kafka
      STREAM_VALUER_CONFIG: /secrets/tokens.toml
      STREAM_VALUER_SNAPSHOT_EVERY: "60"
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - data:/data
      - secrets:/secrets:ro

  traffic:
    <<: *command
    restart: unless-stopped
    depends_on:
      worker: { condition: service_healthy }
    environment: *kafka
    command:
      - |
        while true; do
          shuf -n 200 /data/store/held-out.jsonl | stream-valuer send - --again
          sleep 5
        done
    volumes:
      - data:/data:ro

  # Not published, since it has no sign-in. Grafana shows its data and its alerts.
  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    depends_on:
      worker: { condition: service_started }
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
      - secrets:/secrets:ro

  grafana:
    image: grafana/grafana:12.3.0
    restart: unless-stopped
    depends_on:
      secrets: { condition: service_completed_successfully }
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/stream-valuer.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
      - secrets:/secrets:ro

volumes:
  data:
  grafana:
  kafka:
  prometheus:
  secrets:
