version: 1
topology:
  node_defaults: {availability: 0.999}
  link_defaults: {bandwidth: 1000, delay: 0.5}
  nodes:
    Zürich: {}
    "NO": {cpu: 16}
    "010": {cpu: 16, mtbf: 1996, mttr: 4, functions: [fw, "on"]}
    east: {}
  links:
    - {between: [Zürich, "NO"]}
    - {between: ["NO", east], delay: 4}
    - {between: [Zürich, "010"], availability: 0.9999}
    - {between: ["010", east]}
functions:
  fw: {kind: firewall, cpu: 2, availability: 0.999}
  "on": {kind: monitor, fail_open: true}
chains:
  web:
    from: Zürich
    to: east
    through: [fw, "on"]
    bandwidth: 10
    max_delay: 50
    availability: 0.999
    match: {protocol: tcp, dst_port: 443}
placement:
  strategy: auto
  objective: cpu
