# Example rules. They expect every `--metrics` address to be in a job named memx.
groups:
  - name: memx
    rules:
      - alert: MemxProcessDown
        expr: up{job="memx"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The memx process at {{ $labels.instance }} does not answer. See its log."
      - alert: MemxVolumeUnavailable
        expr: memx_volume_state{state="unavailable"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Too many servers of {{ $labels.volume }} are out of reach. Restore their links, and do not restart them."
      - alert: MemxVolumeLacksRedundancy
        expr: memx_volume_groups{state="degraded"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is not back to full redundancy. Start a spare server."
      # The servers also know of the volumes that are detached, or whose writer serves no metrics.
      - alert: MemxStoredVolumeUnavailable
        expr: max by (volume) (memx_server_volume_state{state="unavailable"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Too many servers of {{ $labels.volume }} are out of reach. memx status names them."
      - alert: MemxStoredVolumeDegraded
        expr: max by (volume) (memx_server_volume_state{state="degraded"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is not back to full redundancy. Run memx status --check."
      - alert: MemxVolumeRepairBlocked
        expr: max by (volume) (memx_server_volume_repair_blocked) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has no writer, and the servers cannot repair it. memx status --check says why."
      - alert: MemxVolumeErrors
        expr: sum by (instance, volume) (increase(memx_volume_errors_total[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Requests to {{ $labels.volume }} have failed. See the log of its attach."
      - alert: MemxVolumeSlow
        expr: histogram_quantile(0.99, rate(memx_volume_request_duration_seconds_bucket{op="read"}[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One read in a hundred of {{ $labels.volume }} takes over 10 ms. Run memx doctor."
      - alert: MemxNetworkLosesFrames
        expr: >-
          rate(memx_volume_retransmits_total[5m])
          > 10 + sum without (op) (rate(memx_volume_bytes_total{op=~"read|write"}[5m])) / 4096 / 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the pages of {{ $labels.volume }} are sent again. Run memx doctor."
      - alert: MemxClusterNearlyFull
        expr: sum(memx_server_used_bytes + memx_server_index_bytes) / sum(memx_server_capacity_bytes) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The servers are over 80% full, which may leave no room for a rebuild. Add one."
      - alert: MemxUnauthenticatedFrames
        expr: rate(memx_server_dropped_frames_total{reason="unauthenticated"}[5m]) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} gets frames without the cluster's key. Run memx doctor on the clients."
