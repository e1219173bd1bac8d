# The scenario for office.py. The network is discovered, and the hosts' routes show the gateway.
version: 1
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
  nat: {}
chains:
  out: {from: 192.168.1.0/24, to: any, through: [fw, nat]}
