%YAML 1.1
---
runmode: workers
af-packet:  # The scenario's command names the two interfaces.
  - {cluster-id: 1, cluster-type: cluster_flow, copy-mode: ips, threads: 1}
  - {cluster-id: 2, cluster-type: cluster_flow, copy-mode: ips, threads: 1}
stream:
  midstream: true  # A standby must accept the connections that began on the primary.
  checksum-validation: no  # Virtual interfaces leave checksums unfinished.
default-log-dir: /tmp  # Suricata wants a folder, though nothing here writes to it.
outputs:
  - fast: {enabled: yes, filename: /dev/stdout}  # `backstop logs` shows these alerts.
logging:
  default-log-level: error
