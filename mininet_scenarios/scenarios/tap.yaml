# tcpdump gets a copy of both directions. It runs as root, so `lab` and `run` need --allow-commands.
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
  firewall: {kind: firewall}
  recorder:
    kind: command
    tap: true
    command: [tcpdump, -ln, --immediate-mode, -i, "{in}", icmp]
chains:
  office: {from: branch, to: centre, through: [firewall, recorder], availability: 0.999}
