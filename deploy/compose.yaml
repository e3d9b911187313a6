# The controller, Prometheus and Grafana, on a Linux host:
#   GRAFANA_PASSWORD=... docker compose -f deploy/compose.yaml up --build
#
# All three share the host's network, so the files here serve unchanged with or without Docker.
# Only OpenFlow listens beyond loopback.
name: flowsampler

x-service: &service
  network_mode: host
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  controller:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [run, --config-file, /etc/flowsampler/flowsampler.conf]
    # A stop may wait 20 s for busy switches to remove our rules.
    stop_grace_period: 40s
    read_only: true
    tmpfs: [/tmp]
    ulimits:
      nofile: 65536
    volumes:
      # The folder, so that a devices.csv in it is still seen after an editor replaces it.
      - .:/etc/flowsampler:ro
      - history:/var/lib/flowsampler

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:11.6.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the admin user of Grafana}
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards/flowsampler:ro
      - grafana:/var/lib/grafana

volumes:
  history:
  prometheus:
  grafana:
