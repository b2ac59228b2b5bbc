# Prometheus alert rules for fsb. List this file under `rule_files`.
groups:
  - name: fsb
    rules:
      - alert: FsbNotAttached
        expr: fsb_attached == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.device }} {{ $labels.direction }} is not being scheduled"
          description: "`journalctl -u fsb` and `fsb doctor {{ $labels.device }}` say why."

      - alert: FsbLatePackets
        expr: increase(fsb_late_packets_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.class }} on {{ $labels.device }} {{ $labels.direction }} missed its delay bound"
          description: "The rate may be above the link's, or the machine short of processor time."

      - alert: FsbOverflows
        expr: >
          rate(fsb_overflows_total[5m])
          / (rate(fsb_sent_packets_total[5m]) + sum without (reason) (rate(fsb_dropped_packets_total[5m])))
          > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.class }} on {{ $labels.device }} {{ $labels.direction }} keeps overflowing"
          description: "It gets more traffic than fits within its delay. Allow a longer one, or move traffic out."

      - alert: FsbDrops
        expr: >
          sum without (reason) (rate(fsb_dropped_packets_total{reason!~"early|ack_filter"}[5m]))
          / (rate(fsb_sent_packets_total[5m]) + sum without (reason) (rate(fsb_dropped_packets_total[5m])))
          > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.class }} on {{ $labels.device }} {{ $labels.direction }} keeps losing packets"
          description: "`fsb status --hosts {{ $labels.device }}` gives the reasons, and shows who fills the link."

      - alert: FsbKeepsBreaking
        expr: increase(fsb_repairs_total[15m]) > 3
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.device }} {{ $labels.direction }} keeps being attached again"
          description: "Another tool may be replacing the qdisc. `journalctl -u fsb` says what broke."

      - alert: FsbAutorateBlind
        expr: fsb_autorate_working == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.device }} {{ $labels.direction }} no longer follows its link's rate"
          description: "`fsb status {{ $labels.device }}` shows which reflectors answer."
