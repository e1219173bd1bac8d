# A firewall and a balancer before two web servers. Host h1 connects to 10.0.0.100, and h3 or h4 answers.
version: 1
topology:
  nodes:
    s1: {}
    s2: {cpu: 4, availability: 0.99}
    s3: {}
    s4: {}
    s5: {cpu: 4, availability: 0.99}
  links: [[s1, s2], [s2, s3], [s2, s4], [s1, s5], [s5, s3], [s5, s4]]
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: tcp, dst_port: 23}]}
  lb: {kind: balancer, address: 10.0.0.100, backends: [h3, h4]}
chains:
  web: {from: h1, to: 10.0.0.100, through: [fw, lb]}
