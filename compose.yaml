# PostgreSQL, the server, and a gateway before Ollama. docs/deploy.md goes through it.
name: bimark

x-bimark: &bimark
  build: .
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-registry: &registry
  BIMARK_DATABASE_URL: postgresql://bimark@database:5432/bimark
  PGPASSWORD: ${POSTGRES_PASSWORD:?Put it into .env}

services:
  database:
    image: postgres:17
    user: postgres
    environment:
      POSTGRES_USER: bimark
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Put it into .env}
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [storage]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, bimark]
      interval: 5s
      start_period: 30s
    restart: unless-stopped

  # This creates the keyring and the tables, and the gateway's token if there is none yet.
  setup:
    <<: *bimark
    command:
      - sh
      - -c
      - >-
        bimark init && { test -s /var/lib/bimark-writer/token
        || bimark tokens create gateway --role recorder > /var/lib/bimark-writer/token; }
    environment: *registry
    volumes: ["keyring:/var/lib/bimark", "writer:/var/lib/bimark-writer"]
    networks: [storage]
    depends_on:
      database: {condition: service_healthy}
    healthcheck: {disable: true}

  server:
    <<: *bimark
    command: [bimark, serve, --host, 0.0.0.0, --port, "8750"]
    environment: *registry
    volumes: ["keyring:/var/lib/bimark"]
    networks: [storage, default]
    ports: ["127.0.0.1:8750:8750"]
    depends_on:
      setup: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8750/ready', timeout=15, trust_env=False).raise_for_status()"]
      interval: 10s
      start_period: 30s
    restart: unless-stopped

  ollama:
    image: ollama/ollama:0.24.0
    user: "1000"
    environment:
      HOME: /home/ubuntu
      OLLAMA_NO_CLOUD: "1"
    volumes: ["models:/home/ubuntu"]
    healthcheck:
      test: [CMD, ollama, list]
      interval: 10s
      start_period: 30s
    restart: unless-stopped

  # It has no keyring, and is not on the database's network.
  gateway:
    <<: *bimark
    command: [bimark, gateway, --upstream, "http://ollama:11434", --host, 0.0.0.0, --port, "8760"]
    environment:
      BIMARK_SERVER_URL: http://server:8750
      BIMARK_TOKEN_FILE: /var/lib/bimark-writer/token
      BIMARK_ALLOW_HTTP: "1"
    volumes: ["writer:/var/lib/bimark-writer:ro"]
    ports: ["127.0.0.1:8760:8760"]
    depends_on:
      server: {condition: service_healthy}
      ollama: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8760/ready', timeout=15, trust_env=False).raise_for_status()"]
      interval: 10s
      start_period: 30s
    stop_grace_period: 30s
    restart: unless-stopped

networks:
  storage: {internal: true}

volumes:
  database:
  keyring:
  models:
  writer:
