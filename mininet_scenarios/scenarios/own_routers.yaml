# The scenario for own_routers.py. One firewall has one interface, and the other has two.
version: 1
topology:
  nodes: {s1: {}, s2: {}, s3: {}}
  links:
    - {between: [s1, s2]}
    - {between: [s2, s3]}
    - {between: [s1, s3]}
functions:
  firewall: {kind: firewall}
appliances:
  fw1: {function: firewall, node: s1, ports: [10], attach: routed}
  fw2: {function: firewall, node: s2, ports: [10, 11], attach: routed}
chains:
  office: {from: s1, to: s3, through: [firewall]}
