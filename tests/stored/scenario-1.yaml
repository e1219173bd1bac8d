version: 1
topology:
  node_defaults: {availability: 99%}
  link_defaults: {bandwidth: 1Gbit/s, delay: 1ms}
  nodes:
    west: {hosts: [10.0.0.1, 10.0.0.11]}
    north: {cpu: 16, resources: {memory: 64}, position: [1, 2]}
    south: {cpu: 16, mtbf: 2000h, mttr: 4h, dpid: 0x1a}
    east: {}
  links:
    - [west, north]
    - {between: [north, east], delay: 4ms, availability: 0.999}
    - [west, south]
    - [south, east]
  regions:
    flood: {probability: 0.1%, links: [[west, south]], nodes: [{node: south, fails: 0.3}]}
functions:
  fw: {kind: firewall, cpu: 2, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
  nat: {kind: nat}
  ids: {kind: ids, fail_open: true, signatures: [worm]}
chains:
  web:
    from: west
    to: east
    through: [fw, nat]
    bandwidth: 10Mbit/s
    max_delay: 50ms
    availability: 99.9%
    match: {protocol: tcp, dst_port: 443, src: 10.0.0.0/29}
  rest: {from: west, to: east, through: [fw]}
  local: {from: north, to: north, through: [ids], priority: 3, match: {dst: 10.0.0.0/8}}
placement: {strategy: auto, objective: cpu, seed: 1}
