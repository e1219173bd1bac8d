#!/bin/sh
# Hand IPv4 connections to port 80 to HAProxy, with their addresses unchanged. The kernel routes the rest,
# but for port 80 over IPv6, which would be a way round the proxy.
# Usage: proxy.sh CONFIGURATION
set -eu
ip rule add fwmark 1 table 100
ip route add local default dev lo table 100
nft -f - <<RULES
table ip proxy {
    chain divert {
        type filter hook prerouting priority mangle
        meta l4proto tcp socket transparent 1 meta mark set 1 accept
        tcp dport 80 tproxy to :8080 meta mark set 1 accept
        tcp dport 80 drop comment "HAProxy is not listening"
    }
}
RULES
nft add table ip6 proxy
nft add chain ip6 proxy refuse '{ type filter hook forward priority filter; }'
nft add rule ip6 proxy refuse tcp dport 80 drop
exec haproxy -db -f "$1"
