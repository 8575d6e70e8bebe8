# Needs Prometheus 2.42 or later. keep_firing_for holds an alert through a restart of the daemon.
groups:
  - name: grids
    rules:
      # A safety matter, so it does not wait. The four terms are:
      # 1. a located fault that is open;
      # 2. for 15 minutes, one that is new to Prometheus, since it may come and go within one delivery of readings;
      # 3. one that is only suspected, or has no series of its own;
      # 4. this alert itself while the daemon is down, which is no sign that the fault has gone.
      - alert: GridNeutralFault
        expr: |
          gridmon_incident_unresolved{kind="neutral_fault"} == 1
          or (
            gridmon_incident_unresolved{kind="neutral_fault"}
            unless on (id) last_over_time(gridmon_incident_unresolved{kind="neutral_fault"}[1d] offset 15m)
          )
          or (
            gridmon_open_incidents{kind="neutral_fault"} > 0
            unless on (instance, grid) gridmon_incident_unresolved{kind="neutral_fault"} == 1
          )
          or (
            max without (alertname, alertstate, severity) (ALERTS{alertname="GridNeutralFault"})
            and on (job, instance) up == 0
          )
        keep_firing_for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.grid }}: {{ or $labels.summary "A neutral fault is suspected." }}'
          description: Risk of electric shock, fire and over-voltage. Follow your emergency procedure now.
          runbook: docs/runbook.md#gridneutralfault

      - alert: GridOutage
        expr: gridmon_buses_without_supply > 0
        keep_firing_for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.grid }}: metered buses without supply: {{ $value }}.'
          runbook: docs/runbook.md#gridoutage

      # Fires for 15 minutes from when Prometheus first sees the incident. Its onset would not do: that is data time,
      # which for smart meters may be hours ago.
      - alert: GridTopologyChanged
        expr: |
          gridmon_incident_unresolved{kind="topology_change"}
          unless on (id, summary) last_over_time(gridmon_incident_unresolved{kind="topology_change"}[1d] offset 15m)
        keep_firing_for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.grid }}: {{ $labels.summary }}'
          runbook: docs/runbook.md#gridtopologychanged

      - alert: GridImpedanceChanged
        expr: |
          gridmon_incident_unresolved{kind="impedance_change"}
          unless on (id, summary) last_over_time(gridmon_incident_unresolved{kind="impedance_change"}[1d] offset 15m)
        keep_firing_for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.grid }}: {{ $labels.summary }}'
          runbook: docs/runbook.md#gridimpedancechanged

      # The second line covers incidents too old to have a series of their own.
      - alert: GridDeviceFault
        expr: |
          gridmon_incident_unresolved{kind="sensor_fault"} == 1
          or on (instance, grid) gridmon_devices_set_aside > 0
        keep_firing_for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.grid }}: {{ or $labels.summary "A faulty device is set aside." }}'
          runbook: docs/runbook.md#griddevicefault

      # A first guess makes no ticket. The second term covers incidents beyond the 100 that have a series of their own.
      - alert: GridUnmeteredLoad
        expr: |
          gridmon_incident_unresolved{kind="unmetered_load"} == 1
          or on (instance, grid) (
            gridmon_open_incidents{kind="unmetered_load"} > 0
            and on (instance) sum by (instance) (gridmon_incident_unresolved{kind="unmetered_load"}) >= 100
          )
        keep_firing_for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.grid }}: {{ or $labels.summary "A meter may not report all of its load." }}'
          description: This is an indication for a site visit, and no proof of theft.
          runbook: docs/runbook.md#gridunmeteredload

      # The daemon judges silence by each grid's own period. The wait lets a brief dropout pass.
      - alert: GridDataStale
        expr: |
          gridmon_incident_unresolved{kind="data_stale"} == 1
          or on (instance, grid) gridmon_open_incidents{kind="data_stale"} > 0
        for: 5m
        keep_firing_for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.grid }}: {{ or $labels.summary "Devices are silent." }}'
          runbook: docs/runbook.md#griddatastale

      # Two hours are eight snapshots of smart meters.
      - alert: GridChangeUnexplained
        expr: gridmon_open_incidents{kind="topology_change"} > 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.grid }}: a change has been unresolved for two hours.'
          runbook: docs/runbook.md#gridchangeunexplained

      # The ratio is near 1 while the model fits. Noise does not hold it at 3 for two hours.
      - alert: GridPoorFit
        expr: gridmon_fit_ratio > 3
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.grid }}: the prediction error is {{ printf "%.1f" $value }} times the noise.'
          runbook: docs/runbook.md#gridpoorfit

  - name: daemons
    rules:
      # Two minutes let a restart pass.
      - alert: GridmonDown
        expr: up{job="gridmon"} == 0 or absent(up{job="gridmon"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ or $labels.instance "gridmon" }} cannot be scraped.'
          runbook: docs/runbook.md#gridmondown

      - alert: GridmonDisconnected
        expr: gridmon_mqtt_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} is not subscribed at its broker.'
          runbook: docs/runbook.md#gridmondisconnected

      # A reconstruction, or all meters reporting at once, is over well within these times.
      - alert: GridmonLagging
        expr: |
          max by (job, instance) (gridmon_lag_seconds) > 300
          or max by (job, instance) (gridmon_buffered_messages) > 1000
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} is behind its readings.'
          runbook: docs/runbook.md#gridmonlagging

      # A grid that never had a reading is never stale, and a wrong access rule is silent.
      - alert: GridmonNoReadings
        expr: gridmon_readings_total == 0 or gridmon_grids == 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} has accepted no reading{{ with $labels.grid }} of {{ . }}{{ end }}.'
          runbook: docs/runbook.md#gridmonnoreadings

      # A minute lets a single failed write pass.
      - alert: GridmonCannotStore
        expr: gridmon_cannot_store == 1
        for: 1m
        keep_firing_for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} cannot write its state: alerts go out, but a restart would lose readings.'
          runbook: docs/runbook.md#gridmoncannotstore

      # Not increase(), which misses what was counted before the first scrape, such as a file found damaged at the start.
      - alert: GridmonStorageErrors
        expr: |
          gridmon_storage_errors_total > 0
          unless gridmon_storage_errors_total == last_over_time(gridmon_storage_errors_total[1d] offset 15m)
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} failed to write, or found a damaged file.'
          runbook: docs/runbook.md#gridmonstorageerrors

      - alert: GridmonOversizeMessages
        expr: |
          gridmon_mqtt_oversize_messages_total > 0
          unless gridmon_mqtt_oversize_messages_total == last_over_time(gridmon_mqtt_oversize_messages_total[1d] offset 15m)
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} dropped a message that is too large for its broker.'
          runbook: docs/runbook.md#gridmonoversizemessages

      - alert: GridmonInternalErrors
        expr: |
          gridmon_internal_errors_total > 0
          unless gridmon_internal_errors_total == last_over_time(gridmon_internal_errors_total[1d] offset 15m)
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} had an internal error in {{ $labels.grid }}.'
          runbook: docs/runbook.md#gridmoninternalerrors
