route:
  receiver: operators
  group_by: [alertname, grid]
  group_wait: 10s
  group_interval: 1m
  repeat_interval: 4h
  routes:
    # These tell of something that happened. That their alert expires does not mean that it was undone.
    - matchers: ['alertname =~ "GridTopologyChanged|GridImpedanceChanged"']
      receiver: operators-once

# A daemon that is down or deaf knows nothing of its grids, least of all that an outage has ended.
inhibit_rules:
  - source_matchers: ['alertname =~ "GridmonDown|GridmonDisconnected"']
    target_matchers: ['alertname =~ "GridOutage|GridDeviceFault|GridDataStale|GridmonNoReadings"']
    equal: [instance]

# Put your own address in both, or use any other kind of receiver.
receivers:
  - name: operators
    webhook_configs:
      - url: http://pager.invalid/gridmon
  - name: operators-once
    webhook_configs:
      - url: http://pager.invalid/gridmon
        send_resolved: false
