# What protection costs as a network fills up.
#
#   backstop experiment docs/examples/online.yaml --csv summary.csv --plots plots
version: 1

topology:
  from: sndlib/polska
  node_defaults: {cpu: 16, availability: 0.995}
  link_defaults: {bandwidth: 1Gbit/s, availability: 0.9995}

functions:
  fw: {kind: firewall, cpu: 2, availability: 0.999}
  nat: {kind: nat, cpu: 1, availability: 0.999}
  ids: {kind: ids, cpu: 2, availability: 0.999}

services:
  web: {share: 3, through: [fw, nat], bandwidth: [10, 50], availability: 0.999}
  voice: {share: 1, through: [fw, ids], bandwidth: 5, availability: 0.9999, max_delay: 20ms}

workload:
  arrivals: 100  # few, to finish in seconds; use thousands for narrow intervals
  lifetime: 1000h
  demands: true  # chains join the cities as often as SNDlib's traffic matrix says

sweep:
  load: [10, 25, 40]
  strategy: [auto, unprotected]
  seed: 1-3
