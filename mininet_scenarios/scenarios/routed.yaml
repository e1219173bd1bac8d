# HAProxy filters web requests on a router. It runs as root, so `lab` and `run` need --allow-commands.
version: 1
topology:
  nodes:
    branch: {}
    upper: {cpu: 4, availability: 0.99}
    lower: {cpu: 4, availability: 0.99}
    centre: {}
  links:
    - {between: [branch, upper]}
    - {between: [upper, centre]}
    - {between: [branch, lower]}
    - {between: [lower, centre]}
functions:
  proxy:
    kind: command
    attach: routed
    command: [sh, ./proxy.sh, ./proxy.cfg]
chains:
  office: {from: branch, to: centre, through: [proxy], availability: 0.999}
