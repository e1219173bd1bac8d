graph [
  Network "Sample"
  Note "Drawn from a map [2011]; 19 inch racks
    at every site"
  label "Sample"
  node [
    id 0
    label "Zürich"
    Longitude 8.55
    Latitude 47.37
  ]
  node [
    id 1
    label "Paris"
    Longitude 2.35
    Latitude 48.85
  ]
  node [
    id 2
    label "Paris"
    Longitude 2.35
    Latitude 48.85
  ]
  node [
    id 3
    label "None"
    hyperedge 1
  ]
  node [
    id 4
    label "AT&amp;T, peer"
  ]
  edge [
    source 0
    target 1
    id "e0"
    LinkSpeed "2.5"
    LinkSpeedUnits "G"
    LinkSpeedRaw 2500000000.0
  ]
  edge [
    source 0
    target 1
    LinkSpeed "155"
    LinkSpeedUnits "M"
  ]
  edge [
    source 1
    target 2
    LinkLabel "Dark fibre"
    LinkSpeed "varies"
  ]
  edge [
    source 2
    target 2
  ]
  edge [
    source 2
    target 3
  ]
]
