# The shop, twice: `purgeline` reads Postgres and purges Varnish and Redis; `purgeline-kafka` reads
# Debezium's topics. For trying things out: the passwords are public, and ports open only on loopback.
# The status pages are on ports 7411 and 7412, with the token "demo".
x-environment: &environment
  DATABASE_URL: postgres://postgres:postgres@postgres/shop
  REDIS_URL: redis://redis
  VARNISH_URL: http://varnish
  KAFKA_BROKERS: kafka:9092
  PURGELINE_LISTEN: 0.0.0.0:7411
  PURGELINE_TOKEN: demo

services:
  postgres:
    image: postgres:18
    command: postgres -c wal_level=logical -c max_slot_wal_keep_size=1GB
    environment: { POSTGRES_PASSWORD: postgres, POSTGRES_DB: shop }
    volumes: ["./pipelines/shop/schema.sql:/docker-entrypoint-initdb.d/schema.sql:ro"]
    ports: ["127.0.0.1:5432:5432"]
    healthcheck: { test: pg_isready -h 127.0.0.1 -U postgres, interval: 2s, retries: 30 }

  redis:
    image: redis:7
    ports: ["127.0.0.1:6379:6379"]

  varnish:
    image: varnish:7.7
    volumes:
      - ./packaging/compose.vcl:/etc/varnish/default.vcl:ro
      - ./pipelines/purgeline.vcl:/etc/varnish/purgeline.vcl:ro
    extra_hosts: ["host.docker.internal:host-gateway"]
    ports: ["127.0.0.1:6081:80"]

  purgeline:
    build: .
    entrypoint: [sh, -c]
    command: ["purgeline setup pipeline.toml --apply && exec purgeline run pipeline.toml"]
    environment: *environment
    volumes: ["./pipelines/shop/pipeline.toml:/etc/purgeline/pipeline.toml:ro"]
    ports: ["127.0.0.1:7411:7411"]
    networks: { default: { ipv4_address: 172.29.74.10 } }
    restart: on-failure
    depends_on:
      postgres: { condition: service_healthy }
      redis: { condition: service_started }
      varnish: { condition: service_started }

  kafka:
    image: apache/kafka:4.0.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1

  debezium:
    image: debezium/connect:3.0.0.Final
    environment:
      BOOTSTRAP_SERVERS: kafka:9092
      GROUP_ID: connect
      CONFIG_STORAGE_TOPIC: connect-configs
      OFFSET_STORAGE_TOPIC: connect-offsets
      STATUS_STORAGE_TOPIC: connect-statuses
    restart: on-failure
    depends_on: [kafka, purgeline]

  connector:
    image: curlimages/curl:8.11.1
    command: --retry 60 --retry-delay 2 --retry-all-errors --json @/connector.json http://debezium:8083/connectors
    volumes: ["./pipelines/debezium/connector.json:/connector.json:ro"]
    depends_on: [debezium]

  purgeline-kafka:
    build: .
    environment: *environment
    volumes: ["./pipelines/debezium/pipeline.toml:/etc/purgeline/pipeline.toml:ro"]
    ports: ["127.0.0.1:7412:7411"]
    restart: on-failure
    depends_on: [connector, redis]

networks:
  default:
    # Varnish takes purges from one fixed address.
    ipam: { config: [{ subnet: 172.29.74.0/24, ip_range: 172.29.74.128/25 }] }
