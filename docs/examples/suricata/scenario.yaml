# Suricata 7 as an inline function. It runs as root, so `lab` and `run` need --allow-commands.
version: 1
topology:
  nodes: {branch: {}, upper: {cpu: 4}, lower: {cpu: 4}, centre: {}}
  links:
    - {between: [branch, upper]}
    - {between: [upper, centre]}
    - {between: [branch, lower]}
    - {between: [lower, centre]}
functions:
  ips:
    kind: command
    command: [suricata, -c, ./suricata.yaml, -S, ./local.rules, --af-packet,
              --set, "af-packet.0.interface={in}", --set, "af-packet.0.copy-iface={out}",
              --set, "af-packet.1.interface={out}", --set, "af-packet.1.copy-iface={in}"]
chains:
  office: {from: branch, to: centre, through: [ips]}
