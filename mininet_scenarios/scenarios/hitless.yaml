# Two chains with the same ends and functions. One has standbys, and the other sends every packet twice.
version: 1
topology:
  nodes:
    branch: {}
    upper: {cpu: 8, availability: 0.99}
    middle: {cpu: 8, availability: 0.99}
    lower: {cpu: 8, availability: 0.99}
    centre: {}
  links:
    - {between: [branch, upper], delay: 1ms}
    - {between: [upper, centre], delay: 1ms}
    - {between: [branch, middle], delay: 2ms}
    - {between: [middle, centre], delay: 2ms}
    - {between: [branch, lower], delay: 3ms}
    - {between: [lower, centre], delay: 3ms}
functions:
  firewall:
    kind: firewall
    rules:
      - {action: drop, protocol: tcp, dst_port: 23}
  nat: {kind: nat}
chains:
  standby:
    from: branch
    to: centre
    through: [firewall, nat]
    match: {protocol: udp, dst_port: 5000}
  hitless:
    from: branch
    to: centre
    through: [firewall, nat]
    protection: hitless
