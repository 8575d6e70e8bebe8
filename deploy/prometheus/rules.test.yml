# promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: A neutral fault fires at once, lasts while it is open, and ends when it is resolved
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{job="gridmon", instance="box", grid="north", kind="neutral_fault", id="n1", summary="The neutral of 6-7 is failing."}'
        values: _x5 1x59 0x20
      - series: 'gridmon_open_incidents{job="gridmon", instance="box", grid="north", kind="neutral_fault"}'
        values: 0x4 1x59 0x20
    alert_rule_test:
      - {eval_time: 4m, alertname: GridNeutralFault, exp_alerts: []}
      - eval_time: 5m
        alertname: GridNeutralFault
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon, instance: box, grid: north, kind: neutral_fault, id: n1, summary: The neutral of 6-7 is failing.}
            exp_annotations:
              summary: 'north: The neutral of 6-7 is failing.'
              description: Risk of electric shock, fire and over-voltage. Follow your emergency procedure now.
              runbook: docs/runbook.md#gridneutralfault
      - eval_time: 64m
        alertname: GridNeutralFault
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon, instance: box, grid: north, kind: neutral_fault, id: n1, summary: The neutral of 6-7 is failing.}
            exp_annotations:
              summary: 'north: The neutral of 6-7 is failing.'
              description: Risk of electric shock, fire and over-voltage. Follow your emergency procedure now.
              runbook: docs/runbook.md#gridneutralfault
      - {eval_time: 71m, alertname: GridNeutralFault, exp_alerts: []}

  - name: A suspected neutral fault fires at once, and the located one takes its place
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{job="gridmon", instance="box", grid="north", kind="neutral_fault", id="n1", summary="The neutral of 6-7 is failing."}'
        values: _x10 1x30
      - series: 'gridmon_open_incidents{job="gridmon", instance="box", grid="north", kind="neutral_fault"}'
        values: 0x4 1x35
    alert_rule_test:
      - {eval_time: 4m, alertname: GridNeutralFault, exp_alerts: []}
      - eval_time: 5m
        alertname: GridNeutralFault
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon, instance: box, grid: north, kind: neutral_fault}
            exp_annotations:
              summary: 'north: A neutral fault is suspected.'
              description: Risk of electric shock, fire and over-voltage. Follow your emergency procedure now.
              runbook: docs/runbook.md#gridneutralfault
      - eval_time: 16m
        alertname: GridNeutralFault
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon, instance: box, grid: north, kind: neutral_fault, id: n1, summary: The neutral of 6-7 is failing.}
            exp_annotations:
              summary: 'north: The neutral of 6-7 is failing.'
              description: Risk of electric shock, fire and over-voltage. Follow your emergency procedure now.
              runbook: docs/runbook.md#gridneutralfault

  - name: A neutral fault that came and went between two scrapes is told once
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{job="gridmon", instance="box", grid="north", kind="neutral_fault", id="n1", summary="The neutral of 6-7 is failing."}'
        values: _x5 0x60
      - series: 'gridmon_open_incidents{job="gridmon", instance="box", grid="north", kind="neutral_fault"}'
        values: 0x65
    alert_rule_test:
      - eval_time: 5m
        alertname: GridNeutralFault
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon, instance: box, grid: north, kind: neutral_fault, id: n1, summary: The neutral of 6-7 is failing.}
            exp_annotations:
              summary: 'north: The neutral of 6-7 is failing.'
              description: Risk of electric shock, fire and over-voltage. Follow your emergency procedure now.
              runbook: docs/runbook.md#gridneutralfault
      - {eval_time: 26m, alertname: GridNeutralFault, exp_alerts: []}

  - name: A neutral fault does not end because its daemon is down
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{job="gridmon", instance="box", grid="north", kind="neutral_fault", id="n1", summary="The neutral of 6-7 is failing."}'
        values: 1x29 stale _x59 1x9 0x20
      - series: 'up{job="gridmon", instance="box"}'
        values: 1x29 0x59 1x30
    alert_rule_test:
      - eval_time: 89m
        alertname: GridNeutralFault
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon, instance: box, grid: north, kind: neutral_fault, id: n1, summary: The neutral of 6-7 is failing.}
            exp_annotations:
              summary: 'north: The neutral of 6-7 is failing.'
              description: Risk of electric shock, fire and over-voltage. Follow your emergency procedure now.
              runbook: docs/runbook.md#gridneutralfault
      - {eval_time: 106m, alertname: GridNeutralFault, exp_alerts: []}

  - name: Unmetered load is told from when it is located until it is resolved, and is no neutral fault
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{grid="north", kind="unmetered_load", id="n1", summary="Meter 7 does not report 2 kW."}'
        values: _x10 1x59 0x20
      - series: 'gridmon_open_incidents{grid="north", kind="unmetered_load"}'
        values: 1x69 0x20
    alert_rule_test:
      - {eval_time: 9m, alertname: GridUnmeteredLoad, exp_alerts: []}
      - {eval_time: 10m, alertname: GridNeutralFault, exp_alerts: []}
      - eval_time: 69m
        alertname: GridUnmeteredLoad
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: unmetered_load, id: n1, summary: Meter 7 does not report 2 kW.}
            exp_annotations:
              summary: 'north: Meter 7 does not report 2 kW.'
              description: This is an indication for a site visit, and no proof of theft.
              runbook: docs/runbook.md#gridunmeteredload
      - {eval_time: 76m, alertname: GridUnmeteredLoad, exp_alerts: []}

  - name: An outage lasts through a restart, and ends with the restoration
    interval: 1m
    input_series:
      - series: 'gridmon_buses_without_supply{grid="north"}'
        values: 0x4 3x4 stale _ 3x8 0x20
    alert_rule_test:
      - {eval_time: 4m, alertname: GridOutage, exp_alerts: []}
      - eval_time: 11m
        alertname: GridOutage
        exp_alerts:
          - exp_labels: {severity: critical, grid: north}
            exp_annotations:
              summary: 'north: metered buses without supply: 3.'
              runbook: docs/runbook.md#gridoutage
      - {eval_time: 30m, alertname: GridOutage, exp_alerts: []}

  - name: Each switching is told once, even if resolved between two scrapes, and not again after a stop
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{grid="north", kind="topology_change", id="n1", summary="Line 6-7 opened."}'
        values: _x5 0x30 stale _x60 0x60
      - series: 'gridmon_incident_unresolved{grid="north", kind="topology_change", id="n2", summary="Line 6-7 closed."}'
        values: _x97 1 0x59
    alert_rule_test:
      - {eval_time: 4m, alertname: GridTopologyChanged, exp_alerts: []}
      - eval_time: 5m
        alertname: GridTopologyChanged
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: topology_change, id: n1, summary: Line 6-7 opened.}
            exp_annotations:
              summary: 'north: Line 6-7 opened.'
              runbook: docs/runbook.md#gridtopologychanged
      - {eval_time: 30m, alertname: GridTopologyChanged, exp_alerts: []}
      - eval_time: 98m
        alertname: GridTopologyChanged
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: topology_change, id: n2, summary: Line 6-7 closed.}
            exp_annotations:
              summary: 'north: Line 6-7 closed.'
              runbook: docs/runbook.md#gridtopologychanged
      - {eval_time: 130m, alertname: GridTopologyChanged, exp_alerts: []}

  - name: A creeping impedance is told at each step
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{grid="north", kind="impedance_change", id="n1", summary="Line 6-7 rose by 5 %."}'
        values: 1x59 stale
      - series: 'gridmon_incident_unresolved{grid="north", kind="impedance_change", id="n1", summary="Line 6-7 rose by 10 %."}'
        values: _x60 1x30
    alert_rule_test:
      - eval_time: 1m
        alertname: GridImpedanceChanged
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: impedance_change, id: n1, summary: Line 6-7 rose by 5 %.}
            exp_annotations:
              summary: 'north: Line 6-7 rose by 5 %.'
              runbook: docs/runbook.md#gridimpedancechanged
      - {eval_time: 59m, alertname: GridImpedanceChanged, exp_alerts: []}
      - eval_time: 61m
        alertname: GridImpedanceChanged
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: impedance_change, id: n1, summary: Line 6-7 rose by 10 %.}
            exp_annotations:
              summary: 'north: Line 6-7 rose by 10 %.'
              runbook: docs/runbook.md#gridimpedancechanged

  - name: A faulty device is named if it has a series, and told once either way
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{grid="north", kind="sensor_fault", id="n1", summary="The device at 7 is frozen."}'
        values: 1x9 0x20
      - series: 'gridmon_devices_set_aside{grid="north"}'
        values: 1x9 0x20
      - series: 'gridmon_devices_set_aside{grid="*"}'
        values: 1x9 0x20
    alert_rule_test:
      - eval_time: 5m
        alertname: GridDeviceFault
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: sensor_fault, id: n1, summary: The device at 7 is frozen.}
            exp_annotations:
              summary: 'north: The device at 7 is frozen.'
              runbook: docs/runbook.md#griddevicefault
          - exp_labels: {severity: warning, grid: "*"}
            exp_annotations:
              summary: '*: A faulty device is set aside.'
              runbook: docs/runbook.md#griddevicefault
      - {eval_time: 20m, alertname: GridDeviceFault, exp_alerts: []}

  - name: Silence is told, and a brief dropout is not
    interval: 1m
    input_series:
      - series: 'gridmon_incident_unresolved{grid="north", kind="data_stale", id="n1", summary="No readings from 7."}'
        values: 1x9 0x20
      - series: 'gridmon_open_incidents{grid="north", kind="data_stale"}'
        values: 1x9 0x20
      - series: 'gridmon_open_incidents{grid="south", kind="data_stale"}'
        values: 0x2 1x2 0x20
      - series: 'gridmon_open_incidents{grid="*", kind="data_stale"}'
        values: 1x9 0x20
    alert_rule_test:
      - {eval_time: 4m, alertname: GridDataStale, exp_alerts: []}
      - eval_time: 8m
        alertname: GridDataStale
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: data_stale, id: n1, summary: No readings from 7.}
            exp_annotations:
              summary: 'north: No readings from 7.'
              runbook: docs/runbook.md#griddatastale
          - exp_labels: {severity: warning, grid: "*", kind: data_stale}
            exp_annotations:
              summary: '*: Devices are silent.'
              runbook: docs/runbook.md#griddatastale
      - {eval_time: 20m, alertname: GridDataStale, exp_alerts: []}

  - name: A change that nothing explains
    interval: 1m
    input_series:
      - series: 'gridmon_open_incidents{grid="north", kind="topology_change"}'
        values: 1x130
      - series: 'gridmon_open_incidents{grid="south", kind="topology_change"}'
        values: 1x60 0x70
    alert_rule_test:
      - {eval_time: 119m, alertname: GridChangeUnexplained, exp_alerts: []}
      - eval_time: 121m
        alertname: GridChangeUnexplained
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, kind: topology_change}
            exp_annotations:
              summary: 'north: a change has been unresolved for two hours.'
              runbook: docs/runbook.md#gridchangeunexplained

  - name: A poor fit that lasts
    interval: 1m
    input_series:
      - series: 'gridmon_fit_ratio{grid="north"}'
        values: 4.25x130
      - series: 'gridmon_fit_ratio{grid="south"}'
        values: 900x30 1.1x100
    alert_rule_test:
      - {eval_time: 119m, alertname: GridPoorFit, exp_alerts: []}
      - eval_time: 121m
        alertname: GridPoorFit
        exp_alerts:
          - exp_labels: {severity: warning, grid: north}
            exp_annotations:
              summary: 'north: the prediction error is 4.2 times the noise.'
              runbook: docs/runbook.md#gridpoorfit

  - name: A daemon that stays down, and not one that restarts
    interval: 1m
    input_series:
      - series: 'up{job="gridmon", instance="box"}'
        values: 1 0 0 1 0x5
    alert_rule_test:
      - {eval_time: 2m, alertname: GridmonDown, exp_alerts: []}
      - eval_time: 7m
        alertname: GridmonDown
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon, instance: box}
            exp_annotations:
              summary: 'box cannot be scraped.'
              runbook: docs/runbook.md#gridmondown

  - name: No daemon is scraped at all
    interval: 1m
    input_series:
      - series: 'up{job="other"}'
        values: 1x5
    alert_rule_test:
      - eval_time: 3m
        alertname: GridmonDown
        exp_alerts:
          - exp_labels: {severity: critical, job: gridmon}
            exp_annotations:
              summary: 'gridmon cannot be scraped.'
              runbook: docs/runbook.md#gridmondown

  - name: A lost broker
    interval: 1m
    input_series:
      - series: 'gridmon_mqtt_connected{instance="box"}'
        values: 1 0 1 0x5
    alert_rule_test:
      - {eval_time: 1m, alertname: GridmonDisconnected, exp_alerts: []}
      - eval_time: 6m
        alertname: GridmonDisconnected
        exp_alerts:
          - exp_labels: {severity: critical, instance: box}
            exp_annotations:
              summary: 'box is not subscribed at its broker.'
              runbook: docs/runbook.md#gridmondisconnected

  - name: A lag or a full buffer that lasts, and not a burst
    interval: 1m
    input_series:
      - series: 'gridmon_lag_seconds{instance="box", grid="north"}'
        values: 400x30
      - series: 'gridmon_buffered_messages{instance="full"}'
        values: 9000x30
      - series: 'gridmon_buffered_messages{instance="burst"}'
        values: 50000 0x13 50000 0x14
    alert_rule_test:
      - {eval_time: 19m, alertname: GridmonLagging, exp_alerts: []}
      - eval_time: 21m
        alertname: GridmonLagging
        exp_alerts:
          - exp_labels: {severity: warning, instance: box}
            exp_annotations:
              summary: 'box is behind its readings.'
              runbook: docs/runbook.md#gridmonlagging
          - exp_labels: {severity: warning, instance: full}
            exp_annotations:
              summary: 'full is behind its readings.'
              runbook: docs/runbook.md#gridmonlagging

  - name: A grid, or a whole daemon, that never hears anything
    interval: 1m
    input_series:
      - series: 'gridmon_readings_total{instance="box", grid="north"}'
        values: 0x130
      - series: 'gridmon_readings_total{instance="box", grid="south"}'
        values: 0x15 50x115
      - series: 'gridmon_grids{instance="deaf"}'
        values: 0x130
    alert_rule_test:
      - {eval_time: 119m, alertname: GridmonNoReadings, exp_alerts: []}
      - eval_time: 121m
        alertname: GridmonNoReadings
        exp_alerts:
          - exp_labels: {severity: warning, instance: box, grid: north}
            exp_annotations:
              summary: 'box has accepted no reading of north.'
              runbook: docs/runbook.md#gridmonnoreadings
          - exp_labels: {severity: warning, instance: deaf}
            exp_annotations:
              summary: 'deaf has accepted no reading.'
              runbook: docs/runbook.md#gridmonnoreadings

  - name: A storage error before the first scrape, a later one, and none at a restart
    interval: 1m
    input_series:
      - series: 'gridmon_storage_errors_total{instance="box"}'
        values: 1x29 2x29 0x9
    alert_rule_test:
      - eval_time: 1m
        alertname: GridmonStorageErrors
        exp_alerts:
          - exp_labels: {severity: critical, instance: box}
            exp_annotations:
              summary: 'box failed to write, or found a damaged file.'
              runbook: docs/runbook.md#gridmonstorageerrors
      - {eval_time: 29m, alertname: GridmonStorageErrors, exp_alerts: []}
      - eval_time: 31m
        alertname: GridmonStorageErrors
        exp_alerts:
          - exp_labels: {severity: critical, instance: box}
            exp_annotations:
              summary: 'box failed to write, or found a damaged file.'
              runbook: docs/runbook.md#gridmonstorageerrors
      - {eval_time: 61m, alertname: GridmonStorageErrors, exp_alerts: []}

  - name: One failed write, and later a full disk
    interval: 1m
    input_series:
      - series: 'gridmon_cannot_store{instance="box"}'
        values: 0 1 0x7 1x9 0x20
    alert_rule_test:
      - {eval_time: 2m, alertname: GridmonCannotStore, exp_alerts: []}
      - eval_time: 12m
        alertname: GridmonCannotStore
        exp_alerts:
          - exp_labels: {severity: critical, instance: box}
            exp_annotations:
              summary: 'box cannot write its state: alerts go out, but a restart would lose readings.'
              runbook: docs/runbook.md#gridmoncannotstore
      - {eval_time: 30m, alertname: GridmonCannotStore, exp_alerts: []}

  - name: A model that is too large for the broker
    interval: 1m
    input_series:
      - series: 'gridmon_mqtt_oversize_messages_total{instance="box"}'
        values: 0x19 1x30
    alert_rule_test:
      - {eval_time: 19m, alertname: GridmonOversizeMessages, exp_alerts: []}
      - eval_time: 21m
        alertname: GridmonOversizeMessages
        exp_alerts:
          - exp_labels: {severity: warning, instance: box}
            exp_annotations:
              summary: 'box dropped a message that is too large for its broker.'
              runbook: docs/runbook.md#gridmonoversizemessages
      - {eval_time: 40m, alertname: GridmonOversizeMessages, exp_alerts: []}

  - name: An internal error
    interval: 1m
    input_series:
      - series: 'gridmon_internal_errors_total{instance="box", grid="north"}'
        values: 0x19 1x30
    alert_rule_test:
      - {eval_time: 19m, alertname: GridmonInternalErrors, exp_alerts: []}
      - eval_time: 21m
        alertname: GridmonInternalErrors
        exp_alerts:
          - exp_labels: {severity: warning, instance: box, grid: north}
            exp_annotations:
              summary: 'box had an internal error in north.'
              runbook: docs/runbook.md#gridmoninternalerrors
      - {eval_time: 40m, alertname: GridmonInternalErrors, exp_alerts: []}
