groups:
  - name: remark
    rules:
      - alert: RemarkNotAttached
        expr: remark_attached == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "remark is waiting for {{ $labels.interface }}, which is not there."

      - alert: RemarkProblem
        expr: remark_problem == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }}{{ with $labels.direction }} {{ . }}{{ end }} has the problem {{ $labels.kind }}; remark-ctl status gives the remedy."

      - alert: RemarkDelayHigh
        expr: |
          rate(remark_queue_delay_seconds_sum[5m]) / rate(remark_queue_delay_seconds_count[5m])
            > 3 * (remark_target_delay_seconds > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The mean delay on {{ $labels.interface }}{{ with $labels.direction }} {{ . }}{{ end }} is over three times its target."

      - alert: RemarkDropsHigh
        expr: rate(remark_dropped_packets_total[5m]) / rate(remark_packets_total[5m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "remark drops over 5% of the packets on {{ $labels.interface }}{{ with $labels.direction }} {{ . }}{{ end }}; look for a flood, and turn ECN on."

      - alert: RemarkControllerLate
        expr: |
          rate(remark_controller_lateness_seconds_sum[5m]) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The controller of {{ $labels.interface }} is late for over a fifth of the time; give it more of a CPU."
