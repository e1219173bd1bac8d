from mininet.net import Mininet
from mininet.node import RemoteController
from mininet.topolib import TorusTopo

import backstop

net = Mininet(TorusTopo(3, 3), controller=RemoteController)
net.start()
try:
    with backstop.attach(net, functions={"fw": {"kind": "firewall"}}) as live:
        live.add_chain("web", {"from": "h1x1", "to": "h2x2", "through": ["fw"]})
        path = live.wait("web", "protected")["path"]
        print(live.measure([f"link:{path[0]},{path[1]}", "vnf:web,1"], repeat=6)["summary"])
finally:
    net.stop()
