# One machine's trial cluster: one broker, no TLS, and every port on loopback. See docs/operations.md.

x-riderflow: &riderflow
  build: .
  restart: unless-stopped
  stop_grace_period: 60s
  environment:
    RIDERFLOW_BROKER: kafka:19092
    RIDERFLOW_DB: postgresql://riderflow@postgres/riderflow
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    RIDERFLOW_METRICS_HOST: 0.0.0.0
    RIDERFLOW_METRICS_PORT: "9100"
  depends_on:
    kafka: {condition: service_healthy}
    postgres: {condition: service_healthy}

x-worker: &worker
  <<: *riderflow
  command: [worker]
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9100/readyz')"]
    interval: 10s
    start_period: 30s

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    # The image gives every cluster the same id, and a store tells clusters apart by it.
    # So a new volume gets a random one, and a used volume keeps the one that it has.
    command:
      - sh
      - -ec
      - |
        if [ -f "$$KAFKA_LOG_DIRS/meta.properties" ]; then
          CLUSTER_ID=$$(sed -n 's/^cluster\.id=//p' "$$KAFKA_LOG_DIRS/meta.properties")
        else
          CLUSTER_ID=$$(head -c 16 /dev/urandom | base64 | tr +/ AB | tr -d =)
        fi
        export CLUSTER_ID
        exec /etc/kafka/docker/run
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  postgres:
    image: postgres:17
    restart: unless-stopped
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    environment:
      POSTGRES_USER: riderflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, riderflow]
      interval: 5s
      start_period: 30s

  worker-1:
    <<: *worker
    ports: ["127.0.0.1:9101:9100"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:9102:9100"]

  monitor:
    <<: *worker
    command: [monitor]
    ports: ["127.0.0.1:9103:9100"]
    environment:  # it has no database
      RIDERFLOW_BROKER: kafka:19092
      RIDERFLOW_METRICS_HOST: 0.0.0.0
      RIDERFLOW_METRICS_PORT: "9100"
    depends_on:
      kafka: {condition: service_healthy}

  console:
    <<: *riderflow
    command: [serve, --host, 0.0.0.0]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 10s
      start_period: 30s

volumes:
  kafka:
  postgres:
