# Prometheus alert rules for Backstop. docs/api.md says how to load them.
groups:
  - name: backstop
    rules:
      - alert: BackstopControllerDown
        # The web server ends with its controller, so a failed scrape means the same.
        expr: backstop_up == 0 or up{job="backstop"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The controller at {{ $labels.instance }} does not answer"
      - alert: BackstopChainDown
        expr: backstop_chain_state{state="down"} == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "Chain {{ $labels.chain }} does not deliver"
      - alert: BackstopChainUnknown
        expr: backstop_chain_state{state="unknown"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "There is no recent evidence that chain {{ $labels.chain }} delivers"
      - alert: BackstopChainDegraded
        expr: backstop_chain_state{state="degraded"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Chain {{ $labels.chain }} has less protection than was planned"
      - alert: BackstopChainLosingPackets
        expr: backstop_chain_loss_ratio > 0.01
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Chain {{ $labels.chain }} loses {{ $value | humanizePercentage }} of its packets"
      - alert: BackstopChainFlapping
        expr: increase(backstop_chain_failovers_total[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Chain {{ $labels.chain }} keeps failing over"
      - alert: BackstopSwitchDisconnected
        expr: backstop_switch_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.switch }} is not connected to the controller"
      - alert: BackstopRulesDrifted
        expr: increase(backstop_events_total{kind="drift"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Something else has changed the switches' rules"
      - alert: BackstopControllerErrors
        expr: increase(backstop_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The controller has met errors; `backstop events` lists them"
