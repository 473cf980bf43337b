# A proxy: slotmesh proxy proxy.yaml
# It keeps no state, so run as many as you like. docs/proxy.md lists the keys.

# The address to give your application in place of its Redis.
listen: 127.0.0.1:6379

# Any nodes of the cluster. One live seed is enough to find the rest.
seeds:
  - 127.0.0.1:7000
  - 127.0.0.1:7001
  - 127.0.0.1:7002

# 0 is one per core.
threads: 0

# /metrics, /healthz and /readyz.
metrics-listen: 127.0.0.1:9121

# fast splits MGET, MSET and DEL by node, and lets a pipeline overlap across nodes.
# strict makes them atomic, and runs a pipeline in order.
consistency: fast

# master, or replicas if reads may be stale.
read-from: master

# How long requests wait for a shard that has no working master. Keep it above the nodes'
# cluster-node-timeout, so that clients see a pause and no error.
failover-hold: 30s

# Clients log in as the nodes' users. If the nodes ask for a password, so does the proxy, which
# itself needs a login with every right. See docs/access.md.
# backend-user: mesh
# backend-password-file: /etc/slotmesh/mesh.secret

# While the default user has no password, only clients on this machine are served.
protected-mode: yes

# text, or json for one object a line.
log-format: text

# For clients on this machine.
# unixsocket: /run/slotmesh-proxy/proxy.sock
# unixsocketperm: "660"

# TLS for clients, and to the nodes. Set listen to "" to close the plain port.
# tls-listen: 127.0.0.1:6380
# tls-auth-clients: yes
# tls-backend: yes
# tls-cert-file: /etc/slotmesh/own.crt
# tls-key-file: /etc/slotmesh/own.key
# tls-ca-cert-file: /etc/slotmesh/ca.crt

# How long clients may take to finish after SIGTERM, or once a new proxy has taken over.
drain-timeout: 10s

# With this, a second proxy started on this file takes over the ports, and the first one drains.
# The directory must exist.
# handover-socket: /run/slotmesh/handover.sock

# The most that one client's buffers may hold, and all clients' together.
max-client-buffer: 256mb
max-total-buffer: 2gb
