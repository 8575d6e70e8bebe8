# The whole stack on one machine. See docs/deployment.md for the passwords, which come first.
# Nothing here has TLS, so every port is published on loopback only.
name: gridmon

services:
  gridmon:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    image: gridmon:local
    pull_policy: build
    restart: unless-stopped
    depends_on: [mosquitto]
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    environment:
      GRIDMON_MQTT_PASSWORD: ${GRIDMON_MQTT_PASSWORD:?set it in .env beside compose.yaml}
    ports: ["127.0.0.1:9464:9464"]
    tmpfs: [/tmp]
    volumes:
      - ./gridmon.toml:/etc/gridmon/gridmon.toml:ro
      - gridmon:/var/lib/gridmon
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/-/healthy')"]
      start_period: 5m

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883", "127.0.0.1:9001:9001"]
    volumes:
      - ../mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  alertmanager:
    image: prom/alertmanager:v0.27.0
    restart: unless-stopped
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ../alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env beside compose.yaml}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/gridmon.yml:ro
      - ../grafana/provider.yml:/etc/grafana/provisioning/dashboards/gridmon.yml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/gridmon.json:ro
      - grafana:/var/lib/grafana

volumes:
  gridmon:
  mosquitto:
  prometheus:
  alertmanager:
  grafana:
