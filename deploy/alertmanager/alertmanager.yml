route:
  receiver: operators
  group_by: [alertname, grid]
  group_wait: 10s
  group_interval: 1m
  repeat_interval: 4h
  routes:
    # A safety matter pages without waiting for other alerts. No rule below may inhibit it.
    - matchers: ['alertname = "GridNeutralFault"']
      receiver: operators
      group_wait: 0s
      repeat_interval: 1h
    # Each incident makes one ticket for a site visit, and pages nobody.
    - matchers: ['alertname = "GridUnmeteredLoad"']
      receiver: tickets
      group_by: [alertname, grid, id]
      repeat_interval: 4d
    # These tell of something that happened. That their alert expires does not mean that it was undone.
    - matchers: ['alertname =~ "GridTopologyChanged|GridImpedanceChanged"']
      receiver: operators-once

# A daemon that is down or deaf knows nothing of its grids, least of all that an outage has ended.
inhibit_rules:
  - source_matchers: ['alertname =~ "GridmonDown|GridmonDisconnected"']
    target_matchers: ['alertname =~ "GridOutage|GridDeviceFault|GridUnmeteredLoad|GridDataStale|GridmonNoReadings"']
    equal: [instance]

# Put your own address in each, or use any other kind of receiver.
receivers:
  - name: operators
    webhook_configs:
      - url: http://pager.invalid/gridmon
  - name: operators-once
    webhook_configs:
      - url: http://pager.invalid/gridmon
        send_resolved: false
  - name: tickets
    webhook_configs:
      - url: http://pager.invalid/tickets # Your ticket system, and not the pager.
