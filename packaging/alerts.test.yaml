# For `promtool test rules`.
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a short gap is no alarm, and a long one is
    interval: 1m
    input_series:
      - series: 'fsb_attached{device="wan0", direction="egress"}'
        values: 1 0 1 1 0 0 0 0 1 1
    alert_rule_test:
      - { eval_time: 1m, alertname: FsbNotAttached, exp_alerts: [] }
      - eval_time: 7m
        alertname: FsbNotAttached
        exp_alerts:
          - exp_labels: { severity: critical, device: wan0, direction: egress }
            exp_annotations:
              summary: wan0 egress is not being scheduled
              description: "`journalctl -u fsb` and `fsb doctor wan0` say why."
      - { eval_time: 9m, alertname: FsbNotAttached, exp_alerts: [] }

  - name: one late packet counts, and an old one or a counter that begins again does not
    interval: 1m
    input_series:
      - series: 'fsb_late_packets_total{device="wan0", direction="egress", class="voice"}'
        values: 0x5 1x15
      - series: 'fsb_late_packets_total{device="wan0", direction="egress", class="rest"}'
        values: 9x5 0x15
    alert_rule_test:
      - { eval_time: 5m, alertname: FsbLatePackets, exp_alerts: [] }
      - eval_time: 7m
        alertname: FsbLatePackets
        exp_alerts:
          - exp_labels: { severity: warning, device: wan0, direction: egress, class: voice }
            exp_annotations:
              summary: voice on wan0 egress missed its delay bound
              description: "The rate may be above the link's, or the machine short of processor time."
      - { eval_time: 15m, alertname: FsbLatePackets, exp_alerts: [] }

  - name: a tenth of the packets overflowing counts, and a hundredth does not
    interval: 1m
    input_series:
      - series: 'fsb_overflows_total{device="wan0", direction="egress", class="voice"}'
        values: 0+100x20
      - series: 'fsb_sent_packets_total{device="wan0", direction="egress", class="voice"}'
        values: 0+900x20
      - series: 'fsb_dropped_packets_total{device="wan0", direction="egress", class="voice", reason="overflow"}'
        values: 0+100x20
      - series: 'fsb_dropped_packets_total{device="wan0", direction="egress", class="voice", reason="early"}'
        values: 0x20
      - series: 'fsb_overflows_total{device="wan0", direction="egress", class="rest"}'
        values: 0+10x20
      - series: 'fsb_sent_packets_total{device="wan0", direction="egress", class="rest"}'
        values: 0+990x20
      - series: 'fsb_dropped_packets_total{device="wan0", direction="egress", class="rest", reason="overflow"}'
        values: 0+10x20
    alert_rule_test:
      - { eval_time: 5m, alertname: FsbOverflows, exp_alerts: [] }
      - eval_time: 15m
        alertname: FsbOverflows
        exp_alerts:
          - exp_labels: { severity: warning, device: wan0, direction: egress, class: voice }
            exp_annotations:
              summary: voice on wan0 egress keeps overflowing
              description: "It gets more traffic than fits within its delay. Allow a longer one, or move traffic out."

  - name: a tenth of the packets lost counts, but not as the early drops that TCP needs
    interval: 1m
    input_series:
      - series: 'fsb_sent_packets_total{device="wan0", direction="egress", class="voice"}'
        values: 0+900x20
      - series: 'fsb_dropped_packets_total{device="wan0", direction="egress", class="voice", reason="overdue"}'
        values: 0+100x20
      - series: 'fsb_sent_packets_total{device="wan0", direction="egress", class="rest"}'
        values: 0+890x20
      - series: 'fsb_dropped_packets_total{device="wan0", direction="egress", class="rest", reason="early"}'
        values: 0+100x20
      - series: 'fsb_dropped_packets_total{device="wan0", direction="egress", class="rest", reason="push_out"}'
        values: 0+10x20
    alert_rule_test:
      - { eval_time: 5m, alertname: FsbDrops, exp_alerts: [] }
      - eval_time: 15m
        alertname: FsbDrops
        exp_alerts:
          - exp_labels: { severity: warning, device: wan0, direction: egress, class: voice }
            exp_annotations:
              summary: voice on wan0 egress keeps losing packets
              description: "`fsb status --hosts wan0` gives the reasons, and shows who fills the link."

  - name: one repair is no alarm, and one a minute is
    interval: 1m
    input_series:
      - series: 'fsb_repairs_total{device="wan0", direction="egress"}'
        values: 0 1x15 2+1x10
    alert_rule_test:
      - { eval_time: 10m, alertname: FsbKeepsBreaking, exp_alerts: [] }
      - eval_time: 25m
        alertname: FsbKeepsBreaking
        exp_alerts:
          - exp_labels: { severity: warning, device: wan0, direction: egress }
            exp_annotations:
              summary: wan0 egress keeps being attached again
              description: "Another tool may be replacing the qdisc. `journalctl -u fsb` says what broke."

  - name: a short silence of the reflectors is no alarm, and a long one is
    interval: 1m
    input_series:
      - series: 'fsb_autorate_working{device="wan0", direction="egress"}'
        values: 1 0 0 1 0x10
    alert_rule_test:
      - { eval_time: 2m, alertname: FsbAutorateBlind, exp_alerts: [] }
      - eval_time: 10m
        alertname: FsbAutorateBlind
        exp_alerts:
          - exp_labels: { severity: warning, device: wan0, direction: egress }
            exp_annotations:
              summary: wan0 egress no longer follows its link's rate
              description: "`fsb status wan0` shows which reflectors answer."
