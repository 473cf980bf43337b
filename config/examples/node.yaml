# A cluster node: slotmesh node node.yaml
# The keys are Redis's directives, and the few of docs/configuration.md. Flags win over this file.

# Clients connect here. Other nodes also use this port plus 10000.
port: 7000
# Add this machine's address to be reached from others, and set a password.
bind: [127.0.0.1]
# requirepass-file: /etc/slotmesh/password
# masterauth-file: /etc/slotmesh/password

cluster-enabled: yes
# A node that is silent for this many milliseconds is suspected.
cluster-node-timeout: 15000

# Holds dump.rdb, appendonlydir and nodes.conf. Each node needs its own, and it must exist.
dir: .
# Take a snapshot after so many seconds, if there were so many changes. [] is never.
save: [3600 1, 300 100, 60 10000]
# Also log every write, and flush the log each second.
appendonly: yes
appendfsync: everysec

# With noeviction, writes fail at the limit. A cache wants allkeys-lru.
maxmemory: 4gb
maxmemory-policy: noeviction

# /metrics, /healthz and /readyz.
metrics-listen: 127.0.0.1:9200
loglevel: notice
# text, or json for one object a line.
log-format: text

# Keeps strangers off the cluster bus. Every node needs the same one. See docs/access.md.
# cluster-secret-file: /etc/slotmesh/cluster-secret

# TLS for clients, replicas and the bus. Set port to 0 to close the plain one.
# tls-port: 7100
# tls-replication: yes
# tls-cluster: yes
# tls-cert-file: /etc/slotmesh/own.crt
# tls-key-file: /etc/slotmesh/own.key
# tls-ca-cert-file: /etc/slotmesh/ca.crt
