# S3, a dask scheduler, workers and the job service on one machine. See docs/guides/deployment.md.
#
#   docker compose up --detach --wait
#   docker compose run --rm demo
#
# Ports are published on 127.0.0.1 alone: whoever reaches a dask port can run any code on the cluster.
# The default secret and token are for trying it out. Set your own in the environment or in a .env file.

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${CANOPYCUBE_S3_KEY:-canopycube}
  AWS_SECRET_ACCESS_KEY: ${CANOPYCUBE_S3_SECRET:-local-secret-change-me}

x-s3-access: &s3-access
  <<: *keys
  AWS_ENDPOINT_URL: http://s3:8333
  AWS_REGION: us-east-1
  AWS_EC2_METADATA_DISABLED: "true"

x-canopycube: &canopycube
  image: canopycube:0.1.0
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-checked: &checked
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 60s

x-after-cluster: &after-cluster
  s3:
    condition: service_healthy
  scheduler:
    condition: service_healthy

services:
  s3:
    image: chrislusf/seaweedfs:4.48
    # The image's entry point is `weed`.
    command:
      - mini
      - -dir=/data
      - -bucket=canopycube
      - -ip=127.0.0.1
      - -ip.bind=0.0.0.0
      - -s3.port=8333
      - -s3.autoCreateBucket=false
      - -s3.port.iceberg=0
      - -s3.port.lance=0
      - -master.telemetry=false
      - -webdav=false
      - -admin.ui=false
    environment: *keys
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["objects:/data"]
    restart: unless-stopped
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]

  scheduler:
    <<: *canopycube
    build:
      context: .
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]
    restart: unless-stopped
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/health')"]

  worker:
    <<: *canopycube
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, "${CANOPYCUBE_WORKER_MEMORY:-2GB}",
              --dashboard-address, "127.0.0.1:8790"]
    environment: *s3-access
    volumes: ["cache:/cache"]
    deploy:
      replicas: 2
    depends_on: *after-cluster
    # A worker exits when its scheduler goes, and so comes back to the next one.
    restart: unless-stopped
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8790/health')"]

  service:
    <<: *canopycube
    command: [canopycube, serve, --host, 0.0.0.0, --port, "8750", --root, "s3://canopycube",
              --catalogue, planetary-computer, --scheduler, "tcp://scheduler:8786", --state, /data/service]
    environment:
      <<: *s3-access
      CANOPYCUBE_TOKEN: ${CANOPYCUBE_TOKEN:-local-token-change-me}
    ports: ["127.0.0.1:8750:8750"]
    volumes: ["queue:/data"]
    depends_on: *after-cluster
    restart: unless-stopped
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8750/health')"]

  demo:
    <<: *canopycube
    profiles: [demo]
    command: [canopycube, demo, /data/demo, --output, "s3://canopycube/demo", --scheduler, "tcp://scheduler:8786"]
    environment: *s3-access
    volumes: ["demo:/data"]
    depends_on:
      worker:
        condition: service_healthy

volumes:
  objects:
  cache:
  queue:
  demo:
