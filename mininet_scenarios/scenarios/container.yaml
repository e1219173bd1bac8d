# The proxy of routed.yaml, in a container. Build its image first: sudo sh proxy_image.sh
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
  proxy: {kind: container, image: localhost/backstop-proxy, attach: routed, cpu: 0.5}
chains:
  office: {from: branch, to: centre, through: [proxy], availability: 0.999}
